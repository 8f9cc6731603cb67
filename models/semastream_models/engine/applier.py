"""What happens to a batch of rows, around the estimator."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from semastream_models.engine.applied import Applied
from semastream_models.engine.correction.stage import Correction
from semastream_models.engine.expiry import Expiry
from semastream_models.engine.forgetting import ForgetLog, partial_forgets
from semastream_models.engine.holding.events import EventBatch, Sources
from semastream_models.engine.holding.guard import Guard
from semastream_models.engine.runner import RecordSource, Runner
from semastream_models.engine.scores.stage import Scores
from semastream_models.engine.stage import Predicted, Stage
from semastream_models.engine.traits import TraitMemory
from semastream_models.errors import ModelError
from semastream_models.numeric.jit import Floats, Ints
from semastream_models.spec.ids import fits, join_level, split_level
from semastream_models.spec.model_spec import ModelSpec
from semastream_models.spec.rows import Operation, Rows
from semastream_models.state.arrays import FREE, HELD, PREDICTED, TAIL, UPDATED, VARIANCE

STAGES: list[type[Stage]] = [Correction, Scores]
"""In the order in which they run and are stored."""


class Applier(Runner):
    """The part of an engine that changes its state.

    An event passes, in order: the log of forgets, the remembered traits, the guard against wild values, the estimator,
    and the stages.
    """

    def __init__(
        self, spec: ModelSpec, shards: int = 1, capacity: int = 1024, source: RecordSource | None = None
    ) -> None:
        super().__init__(spec, shards, capacity, source)
        self._guard = Guard(self)
        self._held = self.table.attachments["held"] = self._guard.store
        self.traits = None if spec.traits is None else TraitMemory(spec.traits, self.table)
        if self.traits is not None:
            self.table.attachments["traits"] = self.traits
        self.forgets = self.table.attachments["forgets"] = ForgetLog(spec, shards)
        self.expiry = Expiry(self)
        self.stages = [kind(spec) for kind in STAGES if kind.suits(spec)]
        for stage in self.stages:
            self.table.add_stage(stage.name, stage.layouts, stage.since_format)

    def apply(
        self,
        ids: Sequence[str] | None,
        rows: Rows,
        shards: Ints | None = None,
        sources: Sources | None = None,
        served: Floats | None = None,
    ) -> Applied:
        """Do what each row's operation says. How the rows are cut into batches makes no difference.

        For the rows that are LATE, `served` has the leading columns of the predictions that they got earlier.
        """
        events = EventBatch(ids, rows, self._shards_of(ids, len(rows.y)) if shards is None else shards, sources)
        partial, retiring = partial_forgets(self.spec, ids, rows), rows.operation == Operation.RETIRE
        times = np.where(np.isnan(rows.y), 0.0, rows.time)
        # What concerns records beyond a row's own is done between two runs of rows.
        ends, parts, start = partial | (retiring & ~np.append(retiring[1:], False)), list[Applied](), 0
        while start < len(ends) or not parts:
            check = self.expiry.next_check if self.source is None and self.spec.options.time else math.inf
            due = np.flatnonzero(ends[start:] | (times[start:] >= check))
            run = slice(start, start + due[0] + 1 if len(due) else len(ends))
            whole, start = run == slice(0, len(ends)), run.stop
            parts.append(self._apply(events if whole else events.take(run), None if served is None else served[run]))
            if ids and partial[start - 1]:
                self._forget_all(ids[start - 1], range(len(self.table.sums)) if shards is None else [shards[start - 1]])
            if self.expiry.now >= check:
                self.table.release(self._retire(np.flatnonzero(self.table.shard_of != FREE), self.expiry.cutoff))
        return Applied.concatenate(parts)

    def _apply(self, events: EventBatch, served: Floats | None) -> Applied:
        ids, rows, shards, _ = events
        slots, predicted, faults = self.slots(ids, shards), rows.is_event, dict[int, str]()
        if ids is not None and (outdated := self.forgets.outdated(ids, rows, shards)).any():
            rows = rows.asked(outdated)
        if self.traits is not None:
            rows, faults = self.traits.complete(rows, slots)
            faults = {row: fault for row, fault in faults.items() if predicted[row]}
            predicted[list(faults)] = False
        events, usable = events._replace(rows=rows), predicted | rows.forget
        if usable.all():
            out = self._learn(events, slots, served)
        else:
            which = np.flatnonzero(usable)
            made = self._learn(events.take(which), slots[which], None if served is None else served[which])
            out = np.zeros((len(usable), made.shape[1]))
            out[which] = made
        if ids is not None:
            self.expiry.note(rows, slots, shards, out)
        if (retiring := rows.operation == Operation.RETIRE).any():
            self._retire(slots[retiring], rows.time[retiring])
        if self.source is None:
            self.tidy(slots)
        return Applied(self.estimator, rows, out, predicted, faults)

    def _learn(self, events: EventBatch, slots: Ints, served: Floats | None) -> Floats:
        """Run events and forgets through the estimator, and then each run of events through the stages."""
        out, rows, start = self._guard.apply(events, slots), events.rows, 0
        for end in (*np.flatnonzero(rows.forget).tolist(), len(slots)):
            run = slice(start, end)
            columns = [column[run] for column in (rows.y, rows.time, rows.weight, rows.offset, slots, events.shards)]
            for stage in self.stages:
                numbers, consumed = self.table.stages[stage.name], out[run]
                if served is not None:
                    consumed, late = consumed.copy(), rows.operation[run] == Operation.LATE
                    consumed[late, PREDICTED:UPDATED] = served[run][late, PREDICTED:UPDATED]
                stage.apply(self.table.state_of(numbers), Predicted._make([*columns, out[run], consumed]))
                numbers.records[slots[end : end + 1]] = 0.0
            start = end + 1
        options, family = self.spec.options, self.spec.family
        if "tail" in (options.fields or ()) and not (options.drift and family.is_own_site):
            out[:, TAIL] = family.tail(rows.y, rows.weight, out[:, PREDICTED], out[:, VARIANCE])
        return out

    def forget(self, individual: str) -> None:
        """Erase an individual. In a model of (1 | school/id), the id alone erases it in every school."""
        spec = self.spec
        if len(split_level(individual)) == 1 < len(spec.id_parts):
            own = next((part for part in spec.id_parts if part in spec.own_fields), None)
            if own is None:
                raise ModelError(f"an individual of this model is named by {' and '.join(spec.id_parts)}")
            individual = join_level([individual if part == own else "" for part in spec.id_parts])
        self.apply([individual], spec.blank_rows(1, Operation.FORGET))

    def _forget_all(self, partial: str, shards: Iterable[int]) -> None:
        for shard in map(int, shards):
            stored = [] if self.source is None else self.source.find(shard, partial)
            known, named = self.table.ids[self.table.shard_of == shard].tolist(), max(split_level(partial), key=len)
            if ids := sorted({each for each in (*stored, *known) if named in each and fits(partial, each)}):
                rows = self.spec.blank_rows(len(ids), Operation.FORGET)
                self._apply(EventBatch(ids, rows, np.full(len(ids), shard)), None)

    def _retire(self, slots: Ints, cutoff: Floats | float) -> Ints:
        """Retire those of some individuals who are idle, and return their slots. A model's first events stay."""
        early = self.table.find([str(event.id) for event in self._held.early()])
        if len(idle := np.setdiff1d(self.expiry.idle(slots, cutoff), early)):
            for slot in idle.tolist():
                self._held.forget(slot)
            self.expiry.retire(idle, float(np.min(cutoff)))
            if self.event_log is not None:
                rows = self.spec.blank_rows(len(idle), Operation.FORGET)
                self.event_log.add(rows, idle, np.zeros((len(idle), HELD + 1)))
        return idle

    def recompute_sums(self, shard: int, absent: Iterable[Floats] = ()) -> None:
        self.estimator.recompute_sums(self.state, shard, absent)
        self.expiry.restore_to_sums(shard)
        self.solve()

    def _shards_of(self, ids: Sequence[str] | None, count: int) -> Ints:
        return np.zeros(count, dtype=np.int64) if ids is None else self.table.shards_of(ids)

    def solve(self) -> None:
        super().solve()
        for stage in self.stages:
            stage.solve(self.table.state_of(self.table.stages[stage.name]))
