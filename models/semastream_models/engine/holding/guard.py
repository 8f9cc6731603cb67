"""Decides for each event whether it is learned or held, and judges held events again."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from semastream_models.engine.holding import evidence
from semastream_models.engine.holding.events import EventBatch, KeptEvent
from semastream_models.engine.holding.evidence import Population, grouped
from semastream_models.engine.holding.first_scales import scales_from_events, scales_from_sums
from semastream_models.engine.holding.histograms import NO_COLUMN, OWN_RESIDUAL, TIME_STEP
from semastream_models.engine.holding.judge import Belief, Judge
from semastream_models.engine.holding.scales import ENOUGH_FOR_RESIDUALS, inputs_of
from semastream_models.engine.holding.store import HeldStore
from semastream_models.engine.holding.warm_up import WarmUp, medians, sound_events
from semastream_models.engine.runner import Runner
from semastream_models.numeric.jit import Floats, Ints
from semastream_models.spec.rows import Operation
from semastream_models.state.arrays import CLOCK, HELD, INDIVIDUALS, NO_SLOT, PREDICTED, SEEN, UPDATED, N

# The evidence is the events held while the last _RECENT were learned, within these bounds on their number.
_RECENT, _FEWEST_WEIGHED, _MOST_WEIGHED = 5000, 64, 1024
_JUDGED_AGAIN_AT_ONCE = 256
_JUMP_LASTS = 8
_BELIEVED_SHARE = 0.05
_CONCLUDING_ROUNDS = 32


def _evidence_is_due(held: int) -> bool:
    """Weighing costs more as more are held, so it is then done less often."""
    return held % (1 if held <= 16 else 4 if held <= 64 else 16 if held <= 512 else 64) == 0


class Guard:
    """Every decision is made at a certain event, so how rows are cut into batches makes no difference."""

    def __init__(self, runner: Runner) -> None:
        self._runner, options = runner, runner.spec.options
        self.store = HeldStore(runner.spec, runner.table)
        self.believed: Counter[tuple[str, str]] = Counter()
        self._warm_up = WarmUp(runner.spec, self.store)
        self._scales = self.store.scales
        self._active = options.outliers == "hold" and not options.sequential

    @property
    def _warming_up(self) -> bool:
        return self._active and not self._scales.ready and not self._runner.table.sums[:, SEEN].any()

    @property
    def _population(self) -> Population:
        counts = self._runner.table.sums[:, : SEEN + 1].sum(axis=0).tolist()
        return Population(counts[SEEN], counts[INDIVIDUALS])

    def apply(self, events: EventBatch, slots: Ints) -> Floats:
        if self._warming_up:
            first = self._warm_up.apply(events, slots)
            if not self._warm_up.over or np.isnan(events.rows.y).all():
                return first
            self._end_warm_up(self._warm_up)
            rest = slice(len(first), None)
            return np.concatenate([first, self._judge(events.take(rest), slots[rest])])
        self._catch_up()
        if self._active:
            return self._judge(events, slots)
        for row in np.flatnonzero(events.rows.forget).tolist():
            self.store.forget(int(slots[row]))
        return self._runner.believe(events.rows, slots, events.shards)

    def predictor(self) -> Runner:
        """The model that makes the predictions now."""
        if self._warming_up:
            return self._warm_up.runner
        self._catch_up()
        return self._runner

    def _end_warm_up(self, warm_up: WarmUp) -> None:
        """Learn the early events that look sound, and judge the others by the scales that those give."""
        runner, sound = self._runner, sound_events(self.store.early(), self._scales)
        events, own = EventBatch.of(sound), self._own(sound)
        self._scales.set_centre(medians(inputs_of(events.rows)))
        if runner.source is None and runner.origin is None:
            scales_from_events(runner, self._scales, events.rows, warm_up.hand_over(runner, events))
        else:
            if runner.origin is None:
                runner.agree_origin(np.array([*sound[0].values, sound[0].y]))
            if own:
                ids, rows, shards, _ = EventBatch.of(own)
                scales_from_events(runner, self._scales, rows, runner.run(rows, runner.slots(ids, shards), shards))
        self._update_limits()
        self._judge_early([event for event in self._take_early() if event not in sound])

    def _catch_up(self) -> None:
        """Deal with state that another worker, another setting or the first release has left."""
        if self._active and not self._scales.ready:
            scales_from_sums(self._runner, self._scales)
            self._update_limits()
        self._notice_losses()
        self._judge_early(self._take_early())
        if not self._active and (held := self._own(self.store.held())):
            events = EventBatch.of(held)
            self.store.remove(held, self._runner.slots(events.ids, events.shards))
            events.believe(self._runner)

    def _notice_losses(self) -> None:
        if self._active and not self._scales.thin and self._runner.table.sums[:, N].sum() < ENOUGH_FOR_RESIDUALS:
            self._update_limits()

    def _own(self, events: Sequence[KeptEvent]) -> list[KeptEvent]:
        owned = set(filter(self._runner.owns, {event.shard for event in events}))
        return [event for event in events if event.shard in owned]

    def _take_early(self) -> list[KeptEvent]:
        if early := self._own(self.store.early()):
            events = EventBatch.of(early)
            self.store.remove_early(early, self._runner.slots(events.ids, events.shards))
        return early

    def _judge_early(self, early: Sequence[KeptEvent]) -> None:
        if not early:
            return
        events = EventBatch.of(early)
        if self._active:
            self._judge(events, self._runner.slots(events.ids, events.shards))
        else:
            events.believe(self._runner)

    def _judge(self, events: EventBatch, slots: Ints) -> Floats:
        judge = Judge(self._runner, self._scales, events, slots)
        while not judge.done:
            if (column := judge.advance(self._scales.next_review - self._scales.events)) != NO_COLUMN:
                self._hold(events, judge, column)
            elif events.rows.operation[judge.row - 1] == Operation.FORGET:
                self.store.forget(int(slots[judge.row - 1]))
                self._notice_losses()
            if self._scales.events >= self._scales.next_review:
                self._review()
        return judge.out

    def _hold(self, events: EventBatch, judge: Judge, column: int) -> None:
        """Keep the row that was just found wild, and see whether it completes the evidence for something real."""
        row, population = judge.row - 1, self._population
        event, slot = events.keep(row, self.store.next_order()), int(judge.slots[row])
        judge.note(event, column)
        event.seen, event.count = population.events, self._count_of(slot)
        self.store.add(event, slot)
        learned = self._follow_individual(event, slot, population) if event.id is not None else {}
        if not learned and _evidence_is_due(self.store.total):
            learned = self._weigh_evidence()
        if event in learned:
            # The forecast stays as it was made, before the response was seen.
            learned[event][PREDICTED:UPDATED] = judge.out[row, PREDICTED:UPDATED]
            judge.out[row] = learned[event]

    def _count_of(self, slot: int) -> float:
        return float(self._runner.table.records[slot, N]) if slot != NO_SLOT else 0.0

    def _follow_individual(self, event: KeptEvent, slot: int, population: Population) -> dict[KeptEvent, Floats]:
        """Believe one individual's jump. Their past then pulls their predictions back for long, so remember it."""
        shard, run = self.store.shards[event.shard], []
        count, upwards = shard.jumps.get(str(event.id), (-np.inf, False))
        if event.count <= count + _JUMP_LASTS and upwards == (event.excess > 0.0):
            run = [event] if evidence.lands_plausibly(event, self._scales, population) else []
        elif self.store.counts[slot] >= evidence.RUN and evidence.may_be_jump(event, self._scales, population):
            own = [each for each in shard.held[-_MOST_WEIGHED:] if each.id == event.id][-_JUMP_LASTS:]
            run = evidence.individual_jump(own, self._scales, population)
        if not run:
            return {}
        learned = self._judge_again(run, Belief(event.column, 0.0 if event.count else 1.0))
        self.store.note_jump(event, self._count_of(slot))
        if not event.count:
            self._update_limits()
        return learned

    def _weigh_evidence(self) -> dict[KeptEvent, Floats]:
        """Learn the recent held events that show something real, and then any that this has made plausible."""
        held, population, learned = self.store.held()[-_MOST_WEIGHED:], self._population, {}
        older, newest = held[:-_FEWEST_WEIGHED], held[-_FEWEST_WEIGHED:]
        recent = [event for event in older if event.seen > population.events - _RECENT] + newest
        for events in grouped(recent, lambda event: event.column):
            if len(events) < evidence.RUN:
                continue
            column = events[0].column
            if real := evidence.common_jump(events, population) or evidence.second_mode(
                events, self._scales, population
            ):
                # They are counted as a twentieth of the stream, so that the limits take in others like them at once.
                weight = 1.0 if column == TIME_STEP else max(_BELIEVED_SHARE * self._scales.total() / len(real), 1.0)
                learned = self._judge_again(real, Belief(column, weight))
            elif real := evidence.new_level(events, self._scales):
                learned = self._judge_again(real, Belief(OWN_RESIDUAL, 1.0))
            if learned:
                self._update_limits()
                return learned | self._judge_again(self.store.held()[-_MOST_WEIGHED:])
        return {}

    def _update_limits(self) -> None:
        estimator = self._runner.estimator
        total = estimator.total(self._runner.state)
        weight = min(total[N], total[estimator.sums["weight"]][0])
        self._scales.review(total[CLOCK], weight, estimator.sigma(self._runner.state))

    def _review(self) -> None:
        self._update_limits()
        seen = self._population.events
        due = [event for event in self._own(self.store.held()) if event.due <= seen][:_JUDGED_AGAIN_AT_ONCE]
        for event in due:
            event.due = seen + 3.0 * (seen - event.seen)
            self.store.edit(event.shard)
        self._judge_again(due)

    def _judge_again(self, held: Sequence[KeptEvent], belief: Belief | None = None) -> dict[KeptEvent, Floats]:
        """Learn those that pass now, if their shards are this worker's. Returns them, with their rows of output."""
        if not (held := self._own(held)):
            return {}
        events = EventBatch.of(held)
        slots = self._runner.slots(events.ids, events.shards)
        judge = Judge(self._runner, self._scales, events, slots, belief or Belief(weight=1.0))
        while not judge.done:
            if (column := judge.advance()) != NO_COLUMN:
                judge.note(held[judge.row - 1], column)
        rows = np.flatnonzero(judge.out[:, HELD] == 0.0)
        learned = {held[row]: judge.out[row] for row in rows.tolist()}
        self.store.remove(list(learned), judge.slots[rows])
        return learned

    def conclude(self, original: "Guard | None" = None) -> bool:
        """Decide all that is open, as if the stream had ended. Returns whether that changed anything.

        An event whose record is not in memory stays held. A copy saves time by naming its `original`.
        """
        early, before, absent = self.store.early(), self.store.total, self.store.take_out_absent()
        if self._warming_up:
            if not early:
                return False
            self._end_warm_up((original or self)._warm_up)
        self._catch_up()
        for _ in range(_CONCLUDING_ROUNDS if self.store.total else 0):
            self._update_limits()
            nearest = sorted(self.store.held(), key=lambda event: abs(event.excess))[:_JUDGED_AGAIN_AT_ONCE]
            if not (self._judge_again(nearest) or self._weigh_evidence() or self._learn_unjudged()):
                break
        for event in absent:
            self.store.add(event, NO_SLOT)
        return bool(early) or self.store.total != before

    def _learn_unjudged(self) -> bool:
        for events in grouped(self.store.held(), lambda event: event.column):
            if self._judge_again(
                evidence.unjudged(events, self._scales, self._population), Belief(events[0].column, 1.0)
            ):
                return True
        return False
