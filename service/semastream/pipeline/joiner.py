"""The third stage: give each request whose window has closed its response, and send it back to its shard.

One transaction holds the labelled requests, the dead letters of outcomes that no request claimed, the new marks, and
the request log's offsets. Their metadata says which outcomes were in memory, so recovery is a rewind of both logs.
"""

import logging
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from semastream.codec.envelope import encode_envelope
from semastream.codec.events.decoded import Rejection
from semastream.codec.offset_metadata import JoinMetadata
from semastream.codec.packets import Packet, repack, unpack
from semastream.codec.snapshots import from_bytes
from semastream.codec.state_schema import StateSchema
from semastream.config import JoinConfig
from semastream.kafka.assignment import Assignment, Consumed
from semastream.kafka.clients import produce
from semastream.kafka.partition_reader import PartitionQueues
from semastream.kafka.stage import Stage
from semastream.kafka.topic_limits import TopicLimits
from semastream.outcomes.join import Labels, Unclaimed
from semastream.outcomes.labels import LabelRule
from semastream.outcomes.log import MARK
from semastream.pipeline.context import StageContext
from semastream.pipeline.dead_letters import DeadLetter, Origin, Originals, dead_letter
from semastream.pipeline.frontier import Frontier, Hop
from semastream.pipeline.versions import VersionTracker
from semastream.pipeline.windows import Waiting, Windows
from semastream.store.snapshot_reader import shard_count
from semastream_models.runtime import Operation, route

log = logging.getLogger(__name__)

_WAIT = 0.1
_JUST_BEFORE = 0.0005  # a forget in the same millisecond as a request also purges it


class _Closed(NamedTuple):
    """Requests of one model."""

    waiting: list[Waiting]
    labels: Labels


class Joiner(Stage):
    name = "joiner"
    fetches = False

    def __init__(self, context: StageContext, join: JoinConfig) -> None:
        kafka = context.config.kafka
        self.topic, self.group, self.consumer_properties = join.request_log, join.joiner_group, {}
        self._shard_limits = TopicLimits(kafka, context.config.shard_topic)
        self._letter_limits = TopicLimits(kafka, kafka.dead_letter_topic)
        self._outcome_log = TopicLimits(kafka, join.outcome_log)
        self._context, self._metrics, self._join = context, context.metrics, join
        self._versions = VersionTracker(context.catalogue)
        self._readers = context.reader(join.request_log), context.reader(join.outcome_log)
        self._originals = Originals(context)
        self._busy = False

    @property
    def outputs(self) -> list[TopicLimits]:
        return [self._shard_limits, self._letter_limits, self._outcome_log]

    def close_session(self) -> None:
        self.end(cleanly=False)

    def may_work(self) -> bool:
        return self._versions.may_work() and self._join.topic in self._context.catalogue.loaded.config.joins

    def begin(self, assignment: Assignment) -> None:
        self._assignment, self._version = assignment, self._versions.begin()
        config, join = self._version.config, self._version.join(self._join.topic)
        self._rules = {name: LabelRule(name, model, config.limits) for name, model in join.models.items()}
        self._schemas = {name: StateSchema.of(model.spec) for name, model in join.models.items()}
        self._open_logs(join)
        assignment.metadata_for = lambda partition, _: self._windows[partition].metadata.encode()
        routed = Hop(config.name, config.kafka.input_topics)
        predicted = Hop(config.updater_group, [config.shard_topic], join.models)
        self._requests_frontier = Frontier(self._context, [routed, predicted], join.grace)
        self._outcomes_frontier = Frontier(self._context, [Hop(join.router_group, [join.topic])], join.grace)
        self._join = join

    def _open_logs(self, join: JoinConfig) -> None:
        assignment, topics = self._assignment, self._context.topics
        requests = topics.watermarks(join.request_log, assignment.partitions)
        outcomes = topics.watermarks(join.outcome_log, assignment.partitions)
        committed: dict[int, tuple[int, JoinMetadata]] = {}
        for at in assignment.partitions:
            offset = self._within(assignment.committed.get(at), requests[at], join.request_log)
            noted = JoinMetadata.decode(assignment.metadata.get(at, ""))
            first = self._within(noted and noted.first_outcome, outcomes[at], join.outcome_log)
            if noted is None or first != noted.first_outcome or not requests[at][0] <= noted.first_claim <= offset:
                noted = JoinMetadata(first, first, offset)
            committed[at] = offset, noted
            assignment.next_offsets[at], assignment.committed[at] = noted.first_claim, offset
        self._queues = (
            PartitionQueues(self._readers[0], assignment.next_offsets),
            PartitionQueues(self._readers[1], {at: own.first_outcome for at, (_, own) in committed.items()}),
        )
        room = max(self._context.config.limits.max_outcomes // max(len(committed), 1), 1)
        self._windows = {at: Windows(at, *self._queues, join.window, room, own) for at, own in committed.items()}

    def _within(self, offset: int | None, held: tuple[int, int], topic: str) -> int:
        """An offset to go on from, in a partition of a log."""
        low, high = held
        if offset is not None and not low <= offset <= high:
            log.error("INPUT LOST: the topic %s expired or was recreated while windows were open", topic)
            self._metrics.expired.inc(max(low - offset, 1))
            return low
        return low if offset is None else offset

    def end(self, *, cleanly: bool) -> None:
        self._versions.end()
        self._windows = {}
        for each in (*self._readers, self._originals):
            each.close()
        for gauge in (self._metrics.outcomes_kept, self._metrics.join_paused, self._metrics.overdue):
            gauge.labels(self._join.topic).set(0)

    @property
    def poll_timeout(self) -> float:
        return 0.0 if self._busy else _WAIT

    def step(self, batch: Consumed) -> None:
        for queues in self._queues:
            queues.fill()
        closed: defaultdict[str, list[_Closed]] = defaultdict(list)
        unclaimed: list[Unclaimed] = []
        dropped: Counter[str] = Counter()
        before = dict(self._assignment.next_offsets)
        for partition, windows in self._windows.items():
            windows.read_outcomes()
            self._label(windows, closed, dropped)
            unclaimed += windows.expire()
            self._assignment.next_offsets[partition] = windows.offset
        self._busy = bool(closed or before != self._assignment.next_offsets)
        marks = list(self._marks())
        if closed or unclaimed or marks or dropped:
            produce = partial(self._produce, closed, self._letters(unclaimed), marks)
            self._assignment.commit(produce, partial(self._count, closed, unclaimed, dropped))
        self._report()

    def _label(self, windows: Windows, closed: dict[str, list[_Closed]], dropped: Counter[str]) -> None:
        runs: defaultdict[tuple[str, bool], list[Waiting]] = defaultdict(list)
        for waiting in windows.close(max(self._context.config.kafka.batch_size // len(self._windows), 1)):
            self._versions.require(waiting.packet.version)
            if self._is_wanted(waiting.packet):
                runs[waiting.packet.model, windows.was_labelled(waiting)].append(waiting)
            elif not windows.was_labelled(waiting):
                dropped[waiting.packet.model] += waiting.packet.count
        for (model, was_labelled), run in runs.items():
            matches = [match for each in run for match in each.packet.matches or ()]
            times = from_bytes(b"".join(each.packet.timestamps or b"" for each in run))
            labels = windows.join.label(self._rules[model], matches, times, run[0].offset)
            if not was_labelled:
                closed[model].append(_Closed(run, labels))

    def _is_wanted(self, packet: Packet) -> bool:
        """It is not if its model has been removed or redefined since."""
        schema = self._schemas.get(packet.model)
        return schema is not None and schema.before(packet.level_counts).digest() == packet.digest

    def _marks(self) -> Iterator[tuple[str, bytes]]:
        """They are written only while something waits for one, so a deployment at rest writes nothing."""
        now, windows = self._context.now() - self._join.grace, self._windows.values()
        crowded = any(each.is_crowded for each in windows)
        for topic, frontier, needed_at in (
            (self._join.outcome_log, self._outcomes_frontier, [each.next_end for each in windows]),
            (self._join.request_log, self._requests_frontier, [each.join.next_expiry for each in windows]),
        ):
            for mark in frontier.poll(wanted=min(needed_at, default=now) < now, urgent=crowded):
                yield topic, encode_envelope(mark)

    def _letters(self, unclaimed: Sequence[Unclaimed]) -> list[DeadLetter]:
        origins = [Origin(self._join.topic, each.outcome.partition, each.outcome.offset) for each in unclaimed]
        messages, match = self._originals.read(origins), self._join.match
        return [
            dead_letter(messages[origin], Rejection(0, reason, detail, match), self._letter_limits, self._version)
            for origin, (_, reason, detail) in zip(origins, unclaimed, strict=True)
        ]

    def _produce(
        self, closed: dict[str, list[_Closed]], letters: Sequence[DeadLetter], marks: Sequence[tuple[str, bytes]]
    ) -> None:
        producer = self._assignment.transactions.producer
        for model, own in closed.items():
            for shard, packet in self._packets(model, own):
                if len(packet) <= self._shard_limits.message_bytes:
                    produce(producer, self._shard_limits.topic, packet, partition=shard)
                else:
                    log.error("a request of %s is not learned: raise max.message.bytes of the shard topic", model)
                    self._metrics.expired.inc()
        for letter in letters:
            letter.produce(producer)
        for topic, mark in marks:
            for partition in self._windows:
                produce(producer, topic, mark, key=MARK, partition=partition)

    def _packets(self, model: str, closed: Sequence[_Closed]) -> Iterator[tuple[int, bytes]]:
        waiting = [each for own in closed for each in own.waiting]
        events = unpack([each.packet for each in waiting])._replace(matches=None)
        arrived = np.repeat([each.arrived for each in waiting], [each.packet.count for each in waiting])
        rows = events.rows
        rows.y[:] = np.concatenate([own.labels.y for own in closed])
        rows.timestamp[:] = np.minimum(rows.timestamp, arrived) - _JUST_BEFORE
        # An anonymous request only asks. It has claimed its outcome, and there is nobody to learn about.
        learned = np.flatnonzero(~np.isnan(rows.y) & (rows.operation != Operation.ASK))
        rows.operation[:] = Operation.LATE
        events = events.take(learned[rows.timestamp[learned].argsort(kind="stable")])
        count, spec = shard_count(self._version.config, model), self._join.models[model].spec
        shards = events.offsets % count if events.ids is None else route(spec, events.ids, events.rows, count)[1]
        return repack(model, self._schemas[model], self._version.number, events, shards, self._shard_limits.batch_bytes)

    def _count(self, closed: dict[str, list[_Closed]], unclaimed: Sequence[Unclaimed], dropped: Counter[str]) -> None:
        labelled = self._metrics.labelled
        for model, own in closed.items():
            for _, (y, matched, faults) in own:
                known = ~np.isnan(y)
                for by, which in (("outcome", known & matched), ("default", known & ~matched), ("none", ~known)):
                    labelled.labels(model, by).inc(int(which.sum()))
                if faults:
                    log.warning(
                        "%d requests of %s are not learned: with their outcomes %s", len(faults), model, faults[0]
                    )
        for model, count in dropped.items():
            labelled.labels(model, "none").inc(count)
        for reason, count in Counter(each.reason for each in unclaimed).items():
            self._metrics.rejected.labels(reason).inc(count)

    def _report(self) -> None:
        metrics, topic, windows = self._metrics, self._join.topic, self._windows.values()
        now = self._context.now()
        metrics.outcomes_kept.labels(topic).set(sum(each.join.size for each in windows))
        metrics.join_paused.labels(topic).set(any(each.is_full for each in windows) and not self._busy)
        metrics.overdue.labels(topic).set(now - min([now, *(each.next_end for each in windows)]))
