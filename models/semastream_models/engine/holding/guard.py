"""Decides for each event whether it is learned or held, and judges held events again."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from semastream_models.engine.holding import evidence
from semastream_models.engine.holding.events import EventBatch, KeptEvent, reason_of
from semastream_models.engine.holding.evidence import Population, grouped
from semastream_models.engine.holding.histograms import NO_COLUMN, TIME_STEP
from semastream_models.engine.holding.judge import Judge, Trust
from semastream_models.engine.holding.scales import ENOUGH_FOR_RESIDUALS, inputs_of
from semastream_models.engine.holding.store import KEPT, LEAST_KEPT_IN_SHARD, HeldStore
from semastream_models.engine.holding.warm_up import WarmUp, medians, sound_events
from semastream_models.engine.runner import Runner
from semastream_models.numeric.jit import Floats, Ints
from semastream_models.spec.rows import Operation
from semastream_models.state.arrays import COUNT, DETAILS, HELD, HELD_REASONS, INDIVIDUALS, NO_SLOT, SEEN, UPDATED, N

_JUDGED_AGAIN_AT_ONCE = 256
_JUMP_LASTS = 8
_BELIEVED_SHARE = 0.05
_CONCLUDING_ROUNDS = 32


def _evidence_is_due(held: int) -> bool:
    """Weighing costs more as more are held, so it is done 16 times while their number doubles."""
    return held % (1 << max(min(held, KEPT).bit_length() - 5, 0)) == 0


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
        if not self._warming_up and np.isnan(events.rows.y).all() and not events.rows.forget.any():
            return self._runner.believe(events.rows, slots, events.shards)
        if self._warming_up:
            first = self._warm_up.apply(events, slots)
            if not self._warm_up.over or np.isnan(events.rows.y).all():
                return first
            self._end_warm_up()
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
        return self._warm_up.runner if self._warming_up else self._runner

    def _end_warm_up(self) -> None:
        """Learn the early events that look sound, and judge the others by the scales that those give."""
        runner, sound = self._runner, sound_events(self.store.early(), self._scales)
        self._scales.set_centre(medians(inputs_of(EventBatch.of(sound).rows)))
        if runner.origin is None:
            runner.agree_origin(np.array([*sound[0].values, sound[0].y]))
        if own := self._own(sound):
            ids, rows, shards, _ = EventBatch.of(own)
            batch = runner.run(rows, runner.slots(ids, shards), shards)
            self._scales.start_from_events(rows, batch, runner.estimator.sigma(runner.state))
        self._update_limits()
        self._judge_early([event for event in self._take_early() if event not in sound])

    def _catch_up(self) -> None:
        """Deal with state that another worker, another setting or the first release has left."""
        if self._active and not self._scales.ready:
            self._scales.start_from_sums(self._runner)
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
            outcome = [COUNT, UPDATED, HELD, *range(DETAILS, judge.out.shape[1])]
            judge.out[row, outcome] = learned[event][outcome]

    def _count_of(self, slot: int) -> float:
        return float(self._runner.table.records[slot, N]) if slot != NO_SLOT else 0.0

    def _follow_individual(self, event: KeptEvent, slot: int, population: Population) -> dict[KeptEvent, Floats]:
        """Believe one individual's jump. Their past then pulls their predictions back for long, so remember it."""
        shard, run = self.store.shards[event.shard], []
        count, upwards = shard.jumps.get(str(event.id), (-np.inf, False))
        if event.count <= count + _JUMP_LASTS and upwards == (event.excess > 0.0):
            run = [event] if evidence.lands_plausibly(event, self._scales, population) else []
        elif self.store.counts[slot] >= evidence.RUN and evidence.may_be_jump(event, self._scales, population):
            own = [each for each in shard.held[-LEAST_KEPT_IN_SHARD:] if each.id == event.id][-_JUMP_LASTS:]
            run = evidence.individual_jump(own, self._scales, population)
        if not run:
            return {}
        learned = self._judge_again(run, Trust(event.column, 0.0 if event.count else 1.0))
        self._count_belief(run[0].column, len(learned))
        self.store.note_jump(event, self._count_of(slot))
        if not event.count:
            self._update_limits()
        return learned

    def _weigh_evidence(self, *, ended: bool = False) -> dict[KeptEvent, Floats]:
        """Learn the held events that show something real, and then any that this has made plausible."""
        for events in grouped(self.store.held(), lambda event: event.column):
            if not (real := evidence.common(events, self._scales, self._population, ended=ended)):
                continue
            # They count as a twentieth of the stream, so that the limits take in others like them at once.
            column, weight = real[0].column, max(_BELIEVED_SHARE * self._scales.total() / len(real), 1.0)
            if learned := self._judge_again(real, Trust(column, 1.0 if ended or column == TIME_STEP else weight)):
                self._update_limits()
                learned |= self._judge_again(self.store.held())
                self._count_belief(column, len(learned))
                return learned
        return {}

    def _count_belief(self, column: int, events: int) -> None:
        self.believed[HELD_REASONS[reason_of(column) - 1], self._scales.names[column]] += events

    def _update_limits(self) -> None:
        estimator = self._runner.estimator
        total = estimator.total(self._runner.state)
        weight = min(total[N], total[estimator.sums["weight"]][0])
        self._scales.review(self._scales.clock(self._runner.table.sums), weight, estimator.sigma(self._runner.state))

    def _review(self) -> None:
        self._update_limits()
        seen = self._population.events
        due = [event for event in self._own(self.store.held()) if event.due <= seen][:_JUDGED_AGAIN_AT_ONCE]
        for event in due:
            event.due = seen + 3.0 * (seen - event.seen)
            self.store.edit(event.shard)
        self._judge_again(due)

    def _judge_again(self, held: Sequence[KeptEvent], trust: Trust | None = None) -> dict[KeptEvent, Floats]:
        """Learn those that pass now, if their shards are this worker's. Returns them, with their rows of output."""
        if not (held := self._own(held)):
            return {}
        events = EventBatch.of(held)
        slots = self._runner.slots(events.ids, events.shards)
        judge = Judge(self._runner, self._scales, events, slots, trust or Trust(weight=1.0))
        while not judge.done:
            if (column := judge.advance()) != NO_COLUMN:
                judge.note(held[judge.row - 1], column)
        rows = np.flatnonzero(judge.out[:, HELD] == 0.0)
        learned = {held[row]: judge.out[row] for row in rows.tolist()}
        self.store.remove(list(learned), judge.slots[rows])
        return learned

    def conclude(self) -> bool:
        """Decide all that is open, as if the stream had ended. Returns whether that changed anything.

        An event whose record is not in memory stays held.
        """
        early, before, absent = self.store.early(), self.store.total, self.store.take_out_absent()
        if self._warming_up:
            if not early:
                return False
            self._end_warm_up()
        self._catch_up()
        for _ in range(_CONCLUDING_ROUNDS if self.store.total else 0):
            self._update_limits()
            nearest = sorted(self.store.held(), key=lambda event: abs(event.excess))[:_JUDGED_AGAIN_AT_ONCE]
            if not (self._judge_again(nearest) or self._weigh_evidence(ended=True)):
                break
        for event in absent:
            self.store.add(event, NO_SLOT)
        return bool(early) or self.store.total != before
