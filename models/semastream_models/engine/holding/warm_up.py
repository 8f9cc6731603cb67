"""A model's first events have nothing to be judged by but each other."""

import math
from collections.abc import Sequence
from itertools import compress

import numpy as np

from semastream_models.engine.holding.events import EventBatch, KeptEvent, reason_of
from semastream_models.engine.holding.histograms import NO_COLUMN, OWN_RESIDUAL, Y, column_at
from semastream_models.engine.holding.scales import CONSTANT_LIMIT, Scales, inputs_of
from semastream_models.engine.holding.store import HeldStore
from semastream_models.engine.runner import Runner
from semastream_models.numeric.jit import Floats, Ints
from semastream_models.spec.model_spec import ModelSpec
from semastream_models.spec.rows import Operation
from semastream_models.spec.tails import tail_limit
from semastream_models.state.arrays import HELD

EARLY_EVENTS = 64
_FEWEST_TO_JUDGE = 5


def medians(columns: Floats) -> Floats:
    """The lower median of each column. It is one of the values, so that ties with it are exact."""
    return np.asarray(np.sort(columns, axis=0)[(len(columns) - 1) // 2])


def wild_columns(early: Sequence[KeptEvent], scales: Scales) -> Ints:
    """For each event, a column in which it lies far beyond the others, or NO_COLUMN."""
    wild = np.full(len(early), NO_COLUMN)
    if len(early) < _FEWEST_TO_JUDGE:
        return wild
    rows = EventBatch.of(early).rows
    columns = np.column_stack([inputs_of(rows), rows.time])
    centres = medians(columns)
    # A wild covariate or time explains a wild response, so it comes later and has the last word.
    judged = np.flatnonzero(scales.numeric[: len(centres)] & (columns != centres).any(axis=0)).tolist()
    for column in sorted((column_at(at, len(scales.names)) for at in judged), key=lambda column: column != Y):
        at = column % len(scales.names)
        limit = max(_limit(columns[:, at], centres[at], scales.reach[column]), scales.least_limit(column))
        wild[np.abs(columns[:, at] - centres[at]) > limit] = OWN_RESIDUAL if column == Y else column
    return wild if (wild == NO_COLUMN).any() else np.full(len(early), NO_COLUMN)


def sound_events(early: Sequence[KeptEvent], scales: Scales) -> list[KeptEvent]:
    return list(compress(early, wild_columns(early, scales) == NO_COLUMN))


def _limit(values: Floats, centre: float, reach: float) -> float:
    """Trust the nearest three quarters of the values off the centre, and then each next one within their limit."""
    ranked: list[float] = np.sort(np.abs(values[values != centre] - centre)).tolist()
    changes = int(np.count_nonzero(np.diff(values)))
    for trusted in range(3 * len(ranked) // 4, len(ranked)):
        if trusted:
            q80, q98 = ranked[int(0.8 * (trusted - 1))], ranked[round(0.98 * (trusted - 1))]
            limit = min(tail_limit(q80, q98, float(min(trusted, changes))), ranked[trusted - 1] + reach)
        else:
            limit = min(CONSTANT_LIMIT * max(abs(centre), 1.0), reach)
        if ranked[trusted] > limit:
            return float(limit)
    return math.inf


class WarmUp:
    """Predicts during the first events, with a provisional model that is a function of those that look sound.

    Only the raw events are stored. So a wild one leaves no trace, not even as the origin of the sums.
    """

    def __init__(self, spec: ModelSpec, store: HeldStore) -> None:
        self._spec, self._store = spec, store
        self._runner: Runner | None = None
        self._version = store.early_version
        self._learned: list[KeptEvent] = []

    @property
    def over(self) -> bool:
        return sum(len(shard.early) for shard in self._store.shards) >= EARLY_EVENTS

    @property
    def runner(self) -> Runner:
        """The provisional model."""
        if self._runner is None or self._version != self._store.early_version:
            self._runner, self._version = Runner(self._spec, len(self._store.shards), 16), self._store.early_version
            self._learned = sound_events(self._store.early(), self._store.scales)
            if self._learned:
                EventBatch.of(self._learned).believe(self._runner)
        return self._runner

    def apply(self, events: EventBatch, slots: Ints) -> Floats:
        """The predictions for as many rows as belong to the warm-up."""
        rows, start, parts = events.rows, 0, []
        for row in np.flatnonzero(rows.forget | ~np.isnan(rows.y)).tolist():
            if row > start:
                parts.append(self._predict(events.take(slice(start, row))))
            event, start = events.take(slice(row, row + 1)), row + 1
            if rows.operation[row] == Operation.FORGET:
                parts.append(self._predict(event))
                self._store.forget(int(slots[row]))
                continue
            parts.append(self._learn(event, int(slots[row])))
            if self.over:
                return np.concatenate(parts)
        return np.concatenate([*parts, self._predict(events.take(slice(start, None)))])

    def _predict(self, events: EventBatch) -> Floats:
        runner = self.runner
        slots = runner.slots(events.ids, events.shards)
        out = runner.believe(events.rows, slots, events.shards)
        runner.tidy(slots)
        return out

    def _learn(self, event: EventBatch, slot: int) -> Floats:
        runner, kept = self.runner, event.keep(0, self._store.next_order())
        self._store.add_early(kept, slot)
        early = self._store.early()
        wild = wild_columns(early, self._store.scales)
        if wild[-1] == NO_COLUMN:
            out = event.believe(runner)
            self._learned.append(kept)
        else:
            out = self._predict(event._replace(rows=event.rows._replace(y=np.full(1, np.nan))))
            out[0, HELD] = reason_of(int(wild[-1]))
        if self._learned != list(compress(early, wild == NO_COLUMN)):
            self._runner = None
        return out
