"""Events that have been checked and coded."""

from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from semastream_models.numeric.jit import Flags, Floats, Ints

T = TypeVar("T")


class Rows(NamedTuple):
    """A batch of events as numbers, all of them finite but for a missing response."""

    values: Floats
    """One column per variable of the design. A factor's value is the position of its level."""
    y: Floats
    """The response. NaN asks for a prediction only."""
    time: Floats
    """Seconds, for a model that decays over a time field. Otherwise zeros."""
    forget: Flags
    """Rows that erase their individual. All else in them is as in a blank row."""
    weight: Floats
    """Prior weights. For a binomial response, the number of trials."""
    offset: Floats
    """What is added to the linear predictor."""
    groups: NDArray[np.object_]
    """One column per grouping factor besides the individual, with its level as text."""

    @staticmethod
    def blank(count: int, variables: int, other_factors: int = 0) -> "Rows":
        """Rows of zeros that ask for a prediction."""
        return Rows(
            values=np.zeros((count, variables)),
            y=np.full(count, np.nan),
            time=np.zeros(count),
            forget=np.zeros(count, np.bool_),
            weight=np.ones(count),
            offset=np.zeros(count),
            groups=np.full((count, other_factors), "", dtype=object),
        )

    @staticmethod
    def concatenate(parts: Sequence["Rows"]) -> "Rows":
        return Rows._make(map(np.concatenate, zip(*parts, strict=True)))

    def take(self, which: Ints | Flags | slice) -> "Rows":
        """A selection of the rows."""
        return Rows._make(column[which] for column in self)


def select(items: Sequence[T], rows: Ints) -> list[T]:
    """The items at these positions."""
    return list(map(items.__getitem__, rows.tolist()))
