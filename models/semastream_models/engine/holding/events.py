"""Events that are kept raw: a model's first ones, and those that are held."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from semastream_models.engine.holding.histograms import NO_COLUMN, OWN_RESIDUAL, TIME_STEP
from semastream_models.engine.runner import Runner
from semastream_models.numeric.jit import Floats, Ints
from semastream_models.spec.rows import Operation, Rows
from semastream_models.state.arrays import HELD_REASONS

RESPONSE, COVARIATE, TIME = range(1, 1 + len(HELD_REASONS))
"""What the column HELD says about a row. It is zero for an ordinary event."""

Sources = Callable[[int], Mapping[str, Any] | None]
"""Where a row came from, as a few JSON values. It is asked only about rows that are kept."""


def reason_of(column: int) -> int:
    """The code of an event that is wild by this histogram."""
    return {OWN_RESIDUAL: RESPONSE, TIME_STEP: TIME}.get(column, COVARIATE)


class EventBatch(NamedTuple):
    """A batch with all that is known about it."""

    ids: Sequence[str] | None
    rows: Rows
    shards: Ints
    sources: Sources | None = None

    @staticmethod
    def of(kept: Sequence["KeptEvent"]) -> "EventBatch":
        """At least one kept event as a batch."""
        y, time, weight, offset = np.array([(e.y, e.time, e.weight, e.offset) for e in kept]).T.copy()
        values, groups = np.array([e.values for e in kept]), np.array([e.groups for e in kept], dtype=object)
        rows = Rows(
            values,
            y,
            time,
            np.full(len(kept), Operation.OBSERVE, dtype=np.int64),
            weight,
            offset,
            groups,
            np.zeros(len(kept)),
        )
        ids = [event.id for event in kept if event.id is not None]
        shards = np.array([event.shard for event in kept], dtype=np.int64)
        return EventBatch(ids or None, rows, shards, lambda row: kept[row].source)

    def believe(self, runner: Runner) -> Floats:
        return runner.believe(self.rows, runner.slots(self.ids, self.shards), self.shards)

    def take(self, which: slice | Ints) -> "EventBatch":
        positions, sources = np.arange(len(self.shards))[which], self.sources
        ids = None if self.ids is None else list(map(self.ids.__getitem__, positions.tolist()))
        shifted = None if sources is None else lambda row: sources(int(positions[row]))
        return EventBatch(ids, self.rows.take(which), self.shards[which], shifted)

    def keep(self, row: int, order: int) -> "KeptEvent":
        rows = self.rows
        return KeptEvent(
            None if self.ids is None else self.ids[row],
            int(self.shards[row]),
            order,
            rows.values[row].tolist(),
            y=float(rows.y[row]),
            time=float(rows.time[row]),
            weight=float(rows.weight[row]),
            offset=float(rows.offset[row]),
            groups=rows.groups[row].tolist(),
            source=None if self.sources is None else self.sources(row),
        )


@dataclass(slots=True, eq=False)
class KeptEvent:
    """The order of the fields is that of the stored form."""

    id: str | None
    shard: int
    order: int
    """Rises from each kept event to the next."""
    values: list[float]
    y: float
    time: float
    weight: float
    offset: float
    groups: list[str]
    source: Mapping[str, Any] | None

    seen: float = 0.0
    """How many events the model had learned when this one was held."""
    count: float = 0.0
    """How many of them were its individual's."""
    due: float = 0.0
    """How many the model will have learned when this one is judged again."""
    column: int = NO_COLUMN
    """The histogram by which it was last found wild."""
    excess: float = 0.0
    """How many times the limit it lay from what was expected, with its sign."""
    population_residual: float = 0.0

    @property
    def inputs(self) -> list[float]:
        """Its row of `inputs_of`."""
        return [*self.values, self.offset, self.weight, self.y]

    @property
    def owner(self) -> str | int:
        """Its individual. In a model without ids, every event is an individual of its own."""
        return self.order if self.id is None else self.id
