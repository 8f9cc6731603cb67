"""What happens to predictions after the estimator has made them, such as being corrected or scored."""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

import numpy as np

from semastream_models.estimators.base import Summary
from semastream_models.numeric.jit import Floats, Ints
from semastream_models.spec.model_spec import ModelSpec
from semastream_models.state.arrays import State
from semastream_models.state.layout import Layouts


class Predicted(NamedTuple):
    """Events in the order of the stream, with their predictions. A kernel can take it as it is."""

    y: Floats
    """NaN where there is no response. Such a row must change nothing."""
    time: Floats
    weight: Floats
    offset: Floats
    slots: Ints
    """NO_SLOT in a model without individuals."""
    shards: Ints
    out: Floats
    """The array of predictions, which a stage may change. An event that was held has HELD set."""
    served: Floats
    """The predictions that consumers got: `out` itself, but for a request whose outcome came later."""


class Stage(ABC):
    """The arithmetic only. The engine keeps its numbers, stores them, and zeroes the record of whoever is erased.

    All of them start as zeros. A row may change only its own record, its own shard's sums and the parameters. The sums
    of other workers' shards are copies that change between batches. How rows are cut into batches must not matter.
    """

    name: ClassVar[str]
    """What its blocks are called in stored state."""
    since_format: ClassVar[int] = 3

    layouts: Layouts

    def __init__(self, spec: ModelSpec) -> None:
        self.spec = spec

    @classmethod
    def suits(cls, spec: ModelSpec) -> bool:
        """Whether a model has this stage. That must not depend on an option that may change while state is kept."""
        return True

    @abstractmethod
    def apply(self, state: State, events: Predicted) -> None: ...

    def solve(self, state: State) -> None:  # noqa: B027 - a stage may have no parameters
        """Bring the parameters up to date, after the sums were changed from outside."""

    def summarise(self, state: State, summary: Summary) -> Summary:
        """The summary with this stage's additions, from its sums and parameters alone."""
        return summary

    def merge(self, sums: Floats) -> Floats:
        """The sums of several shards as those of one."""
        return np.asarray(sums.sum(axis=0))
