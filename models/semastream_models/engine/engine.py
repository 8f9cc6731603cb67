"""The one way in to a model: for the library, the updater, the lookups and `replay`."""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from semastream_models.engine.applied import Applied
from semastream_models.engine.applier import Applier
from semastream_models.engine.holding.listing import describe_event
from semastream_models.engine.scores.stage import report_scores
from semastream_models.engine.stage import Stage
from semastream_models.errors import ModelError
from semastream_models.estimators.base import Belief, Criterion, Summary
from semastream_models.estimators.mixed.event_log import EventLog
from semastream_models.estimators.warnings import refit_unavailable
from semastream_models.numeric.jit import Ints
from semastream_models.spec.rows import Rows
from semastream_models.state.arrays import ETA, FREE, HELD, NO_SLOT, N, State

# To settle held events for a summary, so many records are copied. Of more, only those of the events' individuals are.
_COPIED_WHOLE = 20_000


class Engine(Applier):
    """A model with its state, and the answers that can be had from it. Without a source, every record is in memory."""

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
