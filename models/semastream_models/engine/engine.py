"""The one way that a batch is applied to a model: in the library, the updater, the lookups and the warm-up."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from semastream_models.engine.correction.stage import Correction
from semastream_models.engine.expiry import Expiry
from semastream_models.engine.forgetting import ForgetLog, partial_forgets
from semastream_models.engine.holding.events import EventBatch, Sources
from semastream_models.engine.holding.guard import Guard
from semastream_models.engine.holding.listing import describe_event
from semastream_models.engine.runner import RecordSource, Runner
from semastream_models.engine.scores.stage import Scores, report_scores
from semastream_models.engine.stage import Predicted, Stage
from semastream_models.engine.traits import TraitMemory
from semastream_models.errors import ModelError
from semastream_models.estimators.base import Belief, Criterion, Summary
from semastream_models.estimators.mixed.event_log import EventLog
from semastream_models.estimators.warnings import refit_unavailable
from semastream_models.numeric.jit import Flags, Floats, Ints
from semastream_models.spec.ids import fits, join_level, split_level
from semastream_models.spec.model_spec import ModelSpec
from semastream_models.spec.rows import Operation, Rows
from semastream_models.state.arrays import ETA, FREE, HELD, NO_SLOT, PREDICTED, TAIL, UPDATED, VARIANCE, N, State

# To settle held events for a summary, so many records are copied. Of more, only those of the events' individuals are.
_COPIED_WHOLE = 20_000


STAGES: list[type[Stage]] = [Correction, Scores]
"""In the order in which they run and are stored."""


class Applied(NamedTuple):
    """What became of a batch."""

    out: Floats
    """The array of predictions, with a row for each row. Only those that are `predicted` mean anything."""
    predicted: Flags
    faults: dict[int, str]
    """By row, why an event could not be predicted. It has changed nothing."""
    rows: Rows
    """With the remembered traits filled in. A row that is older than its individual's forget has become a question."""

    @staticmethod
    def concatenate(parts: Sequence["Applied"]) -> "Applied":
        if len(parts) == 1:
            return parts[0]
        outs, predicted, faults, rows = zip(*parts, strict=True)
        starts = accumulate(map(len, outs), initial=0)
        by_row = {start + row: fault for start, own in zip(starts, faults, strict=False) for row, fault in own.items()}
        return Applied(np.concatenate(outs), np.concatenate(predicted), by_row, Rows.concatenate(rows))


class Engine(Runner):
    """A model with its state, guarded against wild events. Without a source, every record is in memory."""

    def __init__(
        self, spec: ModelSpec, shards: int = 1, capacity: int = 1024, source: RecordSource | None = None
    ) -> None:
        super().__init__(spec, shards, capacity, source)
        self.details, self.details_key = self.estimator.details, self.estimator.details_key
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

        For the rows that are LATE, `served` has the columns PREDICTED to POPULATION that they got earlier.
        """
        events = EventBatch(ids, rows, self._shards_of(ids, len(rows.y)) if shards is None else shards, sources)
        partial, retiring = partial_forgets(self.spec, ids, rows), rows.operation == Operation.RETIRE
        # What concerns records beyond a row's own is done between two runs of rows.
        ends, parts, start = partial | (retiring & ~np.append(retiring[1:], False)), list[Applied](), 0
        while start < len(ends) or not parts:
            check = self.expiry.next_check if self.source is None and self.spec.options.time else math.inf
            due = np.flatnonzero(ends[start:] | (rows.time[start:] >= check))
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
        return Applied(out, predicted, faults, rows)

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
                    consumed[late, PREDICTED:UPDATED] = served[run][late]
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
                self._apply(
                    EventBatch(ids, self.spec.blank_rows(len(ids), Operation.FORGET), np.full(len(ids), shard)), None
                )

    def _retire(self, slots: Ints, cutoff: Floats | float) -> Ints:
        """Retire those of some individuals who are idle, and return their slots."""
        if len(idle := self.expiry.idle(slots, cutoff)):
            for slot in idle.tolist():
                self._held.forget(slot)
            self.expiry.retire(idle, float(np.min(cutoff)))
            if self.event_log is not None:
                self.event_log.add(
                    self.spec.blank_rows(len(idle), Operation.FORGET), idle, np.zeros((len(idle), HELD + 1))
                )
        return idle

    def recompute_sums(self, shard: int, absent: Iterable[Floats] = ()) -> None:
        self.estimator.recompute_sums(self.state, shard, absent)
        self.expiry.restore_to_sums(shard)
        self.solve()

    def predict(self, ids: Sequence[str] | None, rows: Rows) -> Applied:
        """Only ask about some events: their responses are ignored, and no trait is remembered."""
        applied = self.apply(ids, rows.asked())
        return applied._replace(predicted=applied.predicted & rows.is_event)

    def belief(self, ids: Sequence[str] | None, rows: Rows) -> tuple[Belief | None, dict[int, str]]:
        """What is known of some events before their responses, and by row why one cannot be predicted.

        There is no belief if there is such a fault, or while the model knows nothing.
        """
        shards, faults = self._shards_of(ids, len(rows.y)), dict[int, str]()
        slots, runner = self.slots(ids, shards), self._guard.predictor()
        if self.traits is not None:
            rows, faults = self.traits.complete(rows.asked(), slots)
        knows = runner.table.sums[:, N].any() or getattr(self.spec.options, "start", None)
        own = slots if runner is self else runner.slots(ids, shards)
        belief = runner.estimator.belief(runner.state, rows, own) if knows and not faults else None
        if runner is not self:
            runner.release_empty(own)
        if self.source is None:
            self.release_empty(slots)
        if belief is not None and self.spec.options.drift:
            belief = belief._replace(mean=self.predict(ids, rows).out[:, ETA])
        return belief, faults

    def _shards_of(self, ids: Sequence[str] | None, count: int) -> Ints:
        return np.zeros(count, dtype=np.int64) if ids is None else self.table.shards_of(ids)

    def solve(self) -> None:
        super().solve()
        for stage in self.stages:
            stage.solve(self.table.state_of(self.table.stages[stage.name]))

    @property
    def believed(self) -> Counter[tuple[str, str]]:
        """By reason and field, how many held events were believed after all. A caller may clear it."""
        return self._guard.believed

    @property
    def defaulted(self) -> Counter[str]:
        """How often each remembered field's default was used. A caller may clear it."""
        return Counter() if self.traits is None else self.traits.defaulted

    @property
    def failed_solves(self) -> int:
        """How often a solve has failed in this process, and the last good parameters were kept."""
        return self.estimator.failed_solves

    @property
    def refits(self) -> bool:
        """Whether `refit` finds an optimum, for which it needs every record."""
        return self.estimator.refits

    def keep_events(self) -> None:
        """Before the first event: keep all that are learned, if that makes a refit exact."""
        if self.estimator.refits_from_events and not self.estimator.decay.rate:
            self.event_log = EventLog()

    @property
    def held(self) -> int:
        """How many events are held now, in all shards. A summary judges them again first, and may count fewer."""
        return self._held.total

    def held_ids(self) -> list[str]:
        """The individuals whose records a summary needs, to judge their held events again."""
        return list(dict.fromkeys(event.id for event in self._held.held() if event.id is not None))

    def held_events(self, limit: int = 100) -> list[Summary]:
        """The latest of the events that a summary counts as held, newest first."""
        events = self._concluded()._held.held()[::-1][:limit]
        return [describe_event(event, self.spec, self._held.scales) for event in events]

    def summary(self) -> Summary:
        """The live estimates, once held events have been judged again. Changes nothing."""
        engine = self._concluded()
        return _completed(engine.estimator.summary(engine.state), engine.held, self._stage_globals())

    def deferred_summary(self) -> Callable[[], Summary]:
        """The summary of a copy of the sums and parameters as they are now, to be worked out on any thread."""
        runner, held = self._guard.predictor(), self.held
        estimator, state, stages = runner.estimator, runner.table.globals(), self._stage_globals()
        return lambda: _completed(estimator.summary(state), held, stages)

    def _stage_globals(self) -> list[tuple[Stage, State]]:
        return [(stage, self.table.globals(self.table.stages[stage.name])) for stage in self.stages]

    def refit(self, criterion: Criterion) -> Summary:
        """The optimum, from an engine that has every record in memory. The live estimates stay as they are."""
        engine = self._concluded(whole=True)
        if (log := engine.event_log) is not None and log.complete and engine.origin is not None:
            fit = engine.estimator.refit_events(engine.state, *log.events())
        else:
            fit = engine.estimator.refit(engine.state, criterion)
        if fit["n"] and fit.get("estimate") != criterion:
            instead = "the maximum-likelihood estimates" if fit.get("estimate") == "ml" else "the live estimates"
            fit["warnings"] = [*fit.get("warnings", ()), *refit_unavailable(self.spec.kind, criterion, instead)]
        return _completed(fit, engine.held, self._stage_globals())

    def adopt(self, fit: Summary) -> None:
        """Go on from a refit's parameters. The events that the refit judged again are learned first."""
        self.conclude()
        self.estimator.adopt(self.state, fit)

    def conclude(self) -> None:
        """Learn for good the early and held events that a summary would count."""
        self._guard.conclude()

    def describe(self) -> Summary | None:
        """Descriptive statistics of the variables, for a kind whose sums hold them."""
        engine = self._concluded()
        return engine.estimator.describe(engine.state)

    def report(self, summary: Summary) -> str:
        """A summary or a refit as text for a person."""
        return "\n\n".join(filter(None, [self.estimator.report(summary), report_scores(summary["scores"])]))

    def _concluded(self, *, whole: bool = False) -> "Engine":
        """The engine as it would be if the stream ended here: a copy, if that would learn any event that is kept."""
        if not (self._held.early() or self._held.held()):
            return self
        every = np.flatnonzero(self.table.shard_of != FREE)
        if len(every) > _COPIED_WHOLE:
            slots = self.table.find(self.held_ids())
            engine = self._concluded_copy(slots[slots != NO_SLOT], logged=False)
            if engine is self or not whole:
                return engine
        return self._concluded_copy(every, logged=whole)

    def _concluded_copy(self, slots: Ints, *, logged: bool) -> "Engine":
        engine = Engine(self.spec, len(self.table.sums), len(slots) + 1)
        engine.become_copy(self, slots)
        if logged and self.event_log is not None and self.event_log.complete:
            engine.event_log = EventLog()
            if self.origin is not None:
                rows, old = self.event_log.events()
                new = old if self.spec.id_field is None else engine.table.find(self.table.ids[old].tolist())
                engine.event_log.add(rows, new, np.zeros((len(new), HELD + 1)))
        return engine if engine._guard.conclude() else self

    def individual(self, individual: str) -> Summary | None:
        """The estimates of an individual who is in memory, or None for a stranger."""
        runner, slots = self._guard.predictor(), self.table.find([individual])
        if slots[0] == NO_SLOT or not self.table.occupied(slots)[0]:
            return None
        held = self._held.counts.get(int(slots[0]), 0)
        if runner is self:
            found = self.estimator.individual(self.state, int(slots[0]))
        else:
            provisional = runner.slots([individual], self.table.shard_of[slots])
            found = runner.estimator.individual(runner.state, int(provisional[0]))
            held -= found["n"]
        traits = {} if self.traits is None else {"traits": self.traits.describe(int(slots[0]))}
        return found | ({"held": held} if held else {}) | traits

    def level(self, group: str, level: str) -> Summary | None:
        """The estimates of one level of any grouping factor, or None if it has not occurred."""
        if self._require_factor(group) == self.spec.id_field:
            return self.individual(level)
        runner = self._guard.predictor()
        return runner.estimator.level(runner.state, group, level)

    def effects(self, group: str | None = None) -> dict[str, NDArray[Any]]:
        """Columns with a row for each level of a grouping factor: by default, for each individual in memory.

        They are the level, under the factor's name, `n`, and each effect followed by its standard error.
        """
        group, engine = self._require_factor(group or self.spec.id_field), self._concluded(whole=True)
        table, estimator, state = engine.table, engine.estimator, engine.state
        if group == self.spec.id_field:
            found = {table.ids[slot]: estimator.individual(state, slot) for slot in table.learned_slots().tolist()}
        else:
            found = estimator.levels(state, group)
        rows = [_flatten(estimates) for estimates in found.values()]
        columns = {name: np.array([row[name] for row in rows]) for name in (rows[0] if rows else ["n"])}
        return {group: np.array(list(found), dtype=object), **columns}

    def _require_factor(self, group: str | None) -> str:
        names = [factor.name for factor in self.spec.design.factors] or list(filter(None, [self.spec.id_field]))
        if group is None or group not in names:
            raise ModelError(f"the model's grouping factors are {', '.join(names)}" if names else "the model has no id")
        return group


def _flatten(estimates: Summary) -> dict[str, float]:
    row: dict[str, float] = {key: estimates[key] for key in ("n", "rate") if key in estimates}
    for term, effect in estimates.get("effects", {}).items():
        row |= {term: effect} | ({f"se({term})": estimates["se"][term]} if "se" in estimates else {})
    return row | {f"class {label}": share for label, share in enumerate(estimates.get("membership", ()), start=1)}


def _completed(summary: Summary, held: int, stages: Sequence[tuple[Stage, State]]) -> Summary:
    """With the count of held events just after that of the learned ones, and what the stages add."""
    keys = list(summary)
    summary = {key: summary[key] for key in keys[: keys.index("n") + 1]} | {"held": held} | summary
    for stage, state in stages:
        summary = stage.summarise(state, summary)
    return summary
