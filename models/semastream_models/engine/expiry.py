"""Retiring individuals who have been idle: their records go, and their part of the sums stays."""

import math

import numpy as np

from semastream_models.engine.runner import Runner
from semastream_models.numeric.jit import Flags, Floats, Ints, batch_kernel
from semastream_models.spec.rows import Operation, Rows
from semastream_models.state.arrays import CLOCK, HELD, INDIVIDUALS
from semastream_models.state.decay import add_up
from semastream_models.state.layout import SCALAR, Layout, Layouts

CHECKS = 4
"""How often the idle are looked for within `expire_after`. So a record lasts up to a quarter longer than that."""

_NOW = -1  # a shard's time follows the sums of those whom it has retired


@batch_kernel
def _note(times: Floats, active: Flags, slots: Ints, shards: Ints, last_seen: Floats, sums: Floats) -> None:
    for row in range(len(times)):
        now = sums[shards[row], _NOW] = max(sums[shards[row], _NOW], times[row])
        if active[row]:
            last_seen[slots[row], 0] = now


class Expiry:
    """Time is the stream's own: that of the model's time field, or else Kafka's. So a backlog retires nobody.

    When each individual was last seen is kept without `expire_after` too, so that it can be set at any time.
    """

    def __init__(self, runner: Runner) -> None:
        self._runner, self._table, self._after = runner, runner.table, runner.spec.options.expire_after
        layouts = Layouts(Layout(last_seen=SCALAR), runner.estimator.sums.extended(0, now=SCALAR), Layout())
        self._table.add_stage("expiry", layouts, since_format=3)
        self._numbers = self._table.stages["expiry"]

    @property
    def now(self) -> float:
        return float(self._numbers.sums[:, _NOW].max())

    @property
    def cutoff(self) -> float:
        """Whoever was last seen before this is idle."""
        return self.now - (self._after or math.inf)

    @property
    def next_check(self) -> float:
        if self._after is None:
            return math.inf
        return (self.now * CHECKS // self._after + 1) * self._after / CHECKS

    @property
    def retired(self) -> Floats:
        """How many individuals each shard has retired."""
        return self._numbers.sums[:, INDIVIDUALS]

    def note(self, rows: Rows, slots: Ints, shards: Ints, out: Floats) -> None:
        """Note who was heard from. A forecast, or an event that was held, does not move the time."""
        times = rows.timestamp
        if self._runner.spec.options.time is not None:
            times = np.where(np.isnan(rows.y) | (out[:, HELD] != 0.0), 0.0, rows.time)
        active = (rows.operation != Operation.ASK) & (rows.operation != Operation.RETIRE)
        _note(times, active, slots, shards, self._numbers.records, self._numbers.sums)
        if self._after is not None:
            self._table.changed[slots[active]] = True

    def last_seen(self, stored: Floats) -> Floats:
        """From records as they are stored."""
        return stored[:, self._table.layouts.record["expiry.last_seen"].start]

    def idle(self, slots: Ints, cutoff: Floats | float) -> Ints:
        """Those of some slots that were last seen before a time. One that was never timed counts as seen now."""
        table, last_seen = self._table, self._numbers.records[:, 0]
        untimed = slots[last_seen[slots] == 0.0]
        last_seen[untimed], table.changed[untimed] = self._numbers.sums[table.shard_of[untimed], _NOW], True
        return np.unique(slots[(last_seen[slots] > 0.0) & (last_seen[slots] < cutoff) & table.occupied(slots)])

    def retire(self, slots: Ints, cutoff: float) -> None:
        table, estimator = self._table, self._runner.estimator
        estimator.retire(table.state, slots, cutoff)
        for shard in np.unique(table.shard_of[slots]).tolist():
            part = estimator.recompute(table.records[slots[table.shard_of[slots] == shard]], table.sums[shard, CLOCK])
            self._add(self._numbers.sums[shard, :_NOW], np.nan_to_num(part))
        table.erase(slots)

    def restore_to_sums(self, shard: int) -> None:
        """Add the retired to a shard's sums, which have just been rebuilt from the records that remain."""
        if self.retired[shard]:
            self._add(self._table.sums[shard], self._numbers.sums[shard, :_NOW])

    def copy_from(self, other: "Expiry") -> None:
        """Take on a model with another count of shards. All whom it has retired go to the first."""
        self._numbers.sums[:, _NOW] = other.now
        self._add(self._numbers.sums[0, :_NOW], *other._numbers.sums[:, :_NOW])

    def _add(self, sums: Floats, *parts: Floats) -> None:
        add_up(self._runner.estimator.decay, np.array([sums, *parts]), sums)
