"""Events that have been checked and coded."""

from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from semastream_models.numeric.jit import Flags, Floats, Ints

T = TypeVar("T")


class Operation(IntEnum):
    """What a row asks of the engine. The numbers are stored in packets."""

    OBSERVE = 0
    """An event: predict it, remember its traits, and learn its response if it has one."""
    FORGET = 1
    """Erase the individual, and take their part out of the sums."""
    TRAITS = 2
    """Only remember the traits that it brings."""
    ASK = 3
    """Only predict. It has no response, and changes nothing."""
    RETIRE = 4
    """Drop the individual's record if they have sent nothing after the row's time. Their part stays in the sums."""
    LATE = 5
    """An event from earlier, such as a request whose outcome has come. Its traits are used, but not remembered."""
    CLEAR_TRAITS = 6
    """Drop the individual's remembered traits."""


_PREDICTED = np.isin(np.arange(len(Operation)), [Operation.OBSERVE, Operation.ASK, Operation.LATE])


class Rows(NamedTuple):
    """A batch of events as numbers, all of them finite but for a missing response."""

    values: Floats
    """One column per variable of the design. A factor's value is the position of its level."""
    y: Floats
    """The response. NaN asks for a prediction only."""
    time: Floats
    """Epoch seconds, from the model's time field. Zeros if it has none."""
    operation: Ints
    """Each row's `Operation`. One that is not an event has no response."""
    weight: Floats
    """Prior weights. For a binomial response, the number of trials."""
    offset: Floats
    """What is added to the linear predictor."""
    groups: NDArray[np.object_]
    """One column per grouping factor besides the individual, with its level as text."""
    timestamp: Floats
    """That of the row's message in Kafka, in epoch seconds. Zeros if there is none."""

    @staticmethod
    def blank(count: int, variables: int, other_factors: int = 0) -> "Rows":
        """Events of zeros, without a response."""
        return Rows(
            values=np.zeros((count, variables)),
            y=np.full(count, np.nan),
            time=np.zeros(count),
            operation=np.full(count, Operation.OBSERVE, dtype=np.int64),
            weight=np.ones(count),
            offset=np.zeros(count),
            groups=np.full((count, other_factors), "", dtype=object),
            timestamp=np.zeros(count),
        )

    @staticmethod
    def concatenate(parts: Sequence["Rows"]) -> "Rows":
        return Rows._make(map(np.concatenate, zip(*parts, strict=True)))

    @property
    def forget(self) -> Flags:
        """Which rows erase their individual."""
        return np.asarray(self.operation == Operation.FORGET)

    @property
    def is_event(self) -> Flags:
        """Which rows are to be predicted."""
        return _PREDICTED[self.operation]

    def asked(self, which: Flags | bool = True) -> "Rows":
        """With these rows, or all, made into questions."""
        return self._replace(
            y=np.where(which, np.nan, self.y), operation=np.where(which, Operation.ASK, self.operation)
        )

    def take(self, which: Ints | Flags | slice) -> "Rows":
        """A selection of the rows."""
        return Rows._make(column[which] for column in self)


def select(items: Sequence[T], rows: Ints) -> list[T]:
    """The items at these positions."""
    return list(map(items.__getitem__, rows.tolist()))
