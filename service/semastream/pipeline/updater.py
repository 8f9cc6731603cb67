"""The second stage: apply each shard's events to its records, and publish the predictions.

The predictions are committed first, and Redis follows. docs/delivery.md has the steps, and what each crash leaves.

A model that fails is set aside: the assignment begins again without it, and each shard's commit says from which offset
its predictions are still due. It is tried again by the next worker or version, and then catches up from its snapshot.
"""

import logging
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial

from confluent_kafka import Consumer, Message

from semastream.codec.offset_metadata import ShardMetadata
from semastream.codec.packets import MAX_ROWS, MORE, event_bytes
from semastream.errors import FatalError
from semastream.kafka.assignment import Assignment, Consumed
from semastream.kafka.stage import OutdatedError, Stage
from semastream.kafka.topic_limits import TopicLimits
from semastream.pipeline.arrivals import Arrival, PacketSorter, in_runs
from semastream.pipeline.containment import ContainedModel, ModelFailedError, contained
from semastream.pipeline.context import StageContext
from semastream.pipeline.publisher import Publisher
from semastream.pipeline.recovery import UnrecoverableError, resume_model
from semastream.pipeline.results import Result, Run
from semastream.pipeline.shard_progress import ShardProgress
from semastream.pipeline.versions import VersionTracker
from semastream.store.redis_store import RedisStateStore
from semastream.store.snapshot_scheduler import SnapshotScheduler
from semastream_models.runtime import ModelSpec, Summary, batch_room

log = logging.getLogger(__name__)

_DRAIN = 5.0
_STRAGGLERS = 0.003  # the packets of one batch arrive over about so many seconds
_NEXT_WAVE = 0.2  # ample for the round trip after which a router sends more


class Updater(Stage):
    name = "updater"

    def __init__(self, context: StageContext) -> None:
        self.topic, self.group = context.config.shard_topic, context.config.updater_group
        self.consumer_properties = {}
        self.summaries: dict[str, tuple[ModelSpec, Callable[[], Summary]]] = {}
        """For each model, a function that gives a recent summary on any thread."""
        self._context, self._clock, self._backpressure = context, context.clock, context.backpressure
        self._publisher = Publisher(context)
        self._versions = VersionTracker(context.catalogue)
        self._store: RedisStateStore | None = None
        self._models: dict[str, ContainedModel] = {}
        self._progress: dict[str, dict[int, ShardProgress]] = {}
        self._scheduler: SnapshotScheduler | None = None
        self._failed: dict[str, int] = {}
        """The models that are set aside, each with the version under which it failed."""
        self._recovering = False
        self._drain: tuple[float, Mapping[int, tuple[int, int]]] | None = None
        self._unsaved_since: float | None = None
        context.metrics.snapshot_age.set_function(lambda: self._clock() - (self._unsaved_since or self._clock()))

    @property
    def outputs(self) -> list[TopicLimits]:
        return self._publisher.outputs

    @property
    def recovering(self) -> bool:
        return self._recovering

    def open_session(self, batch_bytes: int) -> None:
        self._store = self._context.store()
        self._store.probe()

    def close_session(self) -> None:
        self._drop()
        self._publisher.close()
        if self._store is not None:
            self._store.close()
        self._store = None

    def may_work(self) -> bool:
        return self._versions.may_work()

    def begin(self, assignment: Assignment) -> None:
        self._drop()
        self._assignment, self._version = assignment, self._versions.begin()
        config, entries = self._version.with_removed, self._context.catalogue.entries
        held = self._context.topics.watermarks(self.topic, assignment.partitions)
        self._metadata = metadata = {at: ShardMetadata.decode(assignment.metadata.get(at, "")) for at in held}
        assignment.metadata_for = lambda shard, _: metadata[shard].encode()
        self._failed = {name: number for name, number in self._failed.items() if number == self._version.number}
        with self._unless_outdated(), self._setting_aside():
            for name in config.models:
                if name not in self._failed:
                    with contained(name, "to load its state"):
                        self._claim(name, held)
        self._note_failures(held)
        for shard, (low, _) in held.items():
            assignment.next_offsets[shard] = self._start_of(shard, low)
        self._retiring: Counter[str] = Counter()
        self._sorter = PacketSorter(config, self._progress, metadata, entries)
        specs = [model.spec for model in config.models.values()]
        self._event_bytes = min(map(event_bytes, specs))
        self._most_bytes = min(event_bytes(spec) * batch_room(spec, config.state.cache_bytes) for spec in specs)
        self._publisher.begin(assignment, self._version, metadata)
        self._scheduler = SnapshotScheduler(
            list(self._models.values()),
            config.state.snapshot_interval,
            lambda: assignment.transactions.last,
            self._clock,
        )
        self._scheduler.save()
        with self._setting_aside():
            self._share_summaries()
        self._note_recovery()
        self._backpressure.updater_at_work = True

    def _claim(self, name: str, held: Mapping[int, tuple[int, int]]) -> None:
        assert self._store is not None
        context, config = self._context, self._version.with_removed
        headroom = config.kafka.batch_size + 2 * MAX_ROWS
        model = ContainedModel(config, name, self._store, context.metrics, headroom, self._clock)
        try:
            progress = resume_model(
                model.reader, context.catalogue.entries, self.topic, self._assignment.topic_id, held
            )
        except UnrecoverableError as error:
            if name in self._version.config.models:
                raise
            log.warning("the removed model %s cannot be brought back: %s", name, error)
        else:
            model.claim(progress)
            self._models[name], self._progress[name] = model, progress

    def _start_of(self, shard: int, low: int) -> int:
        """Recovery starts at the oldest snapshot, or earlier for the identities of recent events."""
        offsets = [own[shard].offset for own in self._progress.values() if shard in own]
        start = min(offsets, default=max(self._assignment.committed.get(shard, low), low))
        if (ids_from := self._metadata[shard].ids_from) is None:
            return start
        begun = (self._context.catalogue.entries.start_offsets[name][shard] for name in self._progress)
        return min(start, max(ids_from, low, min(begun, default=start)))

    def _note_failures(self, held: Mapping[int, tuple[int, int]]) -> None:
        for shard, own in self._metadata.items():
            due = dict.fromkeys(self._failed, self._assignment.committed.get(shard, held[shard][0]))
            own.behind = due | {name: offset for name, offset in own.behind.items() if name in self._progress | due}
        self._context.metrics.set_aside.clear()
        for name in self._version.config.models:
            self._context.metrics.set_aside.labels(name).set(name in self._failed)

    @contextmanager
    def _setting_aside(self) -> Iterator[None]:
        try:
            yield
        except ModelFailedError as failure:
            remedy = "The others go on. It catches up when a restart or a change of the config has mended it."
            log.error("%s, and is set aside: %r. %s", failure, failure.__cause__, remedy, exc_info=failure.__cause__)
            self._failed[failure.model] = self._version.number
            self._drop()
            raise OutdatedError from None

    @contextmanager
    def _unless_outdated(self) -> Iterator[None]:
        """State that does not fit may have been written by a worker that is a version ahead."""
        try:
            yield
        except FatalError:
            self._versions.require_newest()
            raise

    def end(self, *, cleanly: bool) -> None:
        self._backpressure.updater_at_work = False
        try:
            if cleanly and self._scheduler is not None:
                self._scheduler.save()
                self._unsaved_since = None
                self._publisher.share_counts(now=True)
        finally:
            self._drop()

    def _drop(self) -> None:
        self._versions.end()
        if self._scheduler is not None:
            self._scheduler.close()
        self._scheduler, self._models, self._progress = None, {}, {}

    def has_finished(self) -> bool:
        """The router has stopped. What it routed last gets a few seconds to come through."""
        if self._scheduler is None:
            return True
        read = self._assignment.next_offsets
        if self._drain is None:
            self._drain = self._clock() + _DRAIN, self._context.topics.watermarks(self.topic, list(read))
        deadline, held = self._drain
        return self._clock() > deadline or all(read.get(shard, end) >= end for shard, (_, end) in held.items())

    def gather(self, first: Message, consumer: Consumer) -> list[Message]:
        limit = min(self._backpressure.batch_share * self._assignment.batch_limit * self._event_bytes, self._most_bytes)
        messages, size, until = [first], len(first), self._clock() + _STRAGGLERS
        while size < limit and (message := consumer.poll(max(until - self._clock(), 0))) is not None:
            messages.append(message)
            size += len(message)
        keys = {message.partition(): message.key() for message in messages if message.error() is None}
        while MORE in keys.values() and size < 3 * limit and (message := consumer.poll(_NEXT_WAVE)) is not None:
            messages.append(message)
            if message.error() is None:
                size, keys[message.partition()] = size + len(message), message.key()
        self._backpressure.took_batch(full=size >= limit)
        return messages

    def step(self, batch: Consumed) -> None:
        with self._setting_aside():
            self._commit([*self._learn(batch), *self._find_idle()], batch)
            self._advance_snapshots()

    def _learn(self, batch: Consumed) -> list[Result]:
        packets = self._sorter.decode(batch)
        self._versions.require(max((packet.version for packet in packets), default=0))
        arrivals = self._sorter.sort(packets, batch, self._assignment.committed)
        results = [self._apply(self._models[name], run) for name, own in arrivals.items() for run in in_runs(own)]
        for name, own in arrivals.items():
            self._retiring[name] -= sum(each.packet.count for each in own if not each.packet.topic)
            if duplicates := sum(each.duplicates for each in own if each.fresh):
                counter = self._context.metrics.duplicates.labels(name)
                self._assignment.defer(then=partial(counter.inc, duplicates))
        if arrivals:
            self._backpressure.batch_share = 1 / (1 + max(self._models[name].miss_rate for name in arrivals))
        return results

    def _apply(self, model: ContainedModel, arrivals: list[Arrival]) -> Result:
        first = arrivals[0]
        with contained(model.name, f"in a batch from offset {first.offset} of {self.topic} partition {first.shard}"):
            return Run(model.name, model.engine, arrivals, self._version.number).result(self._publisher.output_limits)

    def _find_idle(self) -> Iterator[Result]:
        for name, model in () if self._recovering else self._version.config.models.items():
            # Until those who were sent have come round, they would be found again.
            if model.spec.options.expire_after and name in self._models and self._retiring[name] <= 0:
                with contained(name, "to find who is idle"):
                    ids, cutoff = self._models[name].idle()
                if ids:
                    self._retiring[name] = len(ids)
                    yield Result(name, idle=(ids, cutoff))

    def _commit(self, results: Sequence[Result], batch: Consumed) -> None:
        assignment, publisher = self._assignment, self._publisher
        self._backpressure.updater_behind &= bool(batch.messages)
        catching_up = any(own.behind.keys() & self._progress.keys() for own in self._metadata.values())
        self._sorter.note_progress(assignment.next_offsets, assignment.committed)
        read = zip(batch.partitions, batch.offsets, strict=True)
        fresh = any(offset >= assignment.committed.get(shard, 0) for shard, offset in read)
        if fresh or catching_up or any(result.idle[0] for result in results):
            outgoing = publisher.prepare(results)
            # Behind a backlog, the next batch is learned during this commit. Otherwise it had better wait, and grow.
            background = self._backpressure.updater_behind
            assignment.commit(
                partial(publisher.publish, outgoing), partial(publisher.count, outgoing), background=background
            )
        else:
            assignment.transactions.wait()

    def _advance_snapshots(self) -> None:
        """Let Redis follow behind what is committed."""
        assert self._scheduler is not None
        read, committed = self._assignment.next_offsets, self._assignment.committed
        for own in self._progress.values():
            for shard, progress in own.items():
                progress.advance(min(read[shard], committed.get(shard, 0)))
        self._note_recovery()
        self._unsaved_since = self._scheduler.unsaved_since()
        with self._unless_outdated():
            synced = self._scheduler.poll()
        if synced:
            for name, model in self._models.items():
                self._context.metrics.failed_solves.labels(name).inc(model.new_failed_solves())
            self._share_summaries()
            self._publisher.share_counts()

    def _note_recovery(self) -> None:
        read, committed = self._assignment.next_offsets, self._assignment.committed
        self._recovering = any(offset < committed.get(shard, 0) for shard, offset in read.items())

    def _share_summaries(self) -> None:
        summaries = {}
        for name in filter(self._models.__contains__, self._version.config.models):
            with contained(name, "in its summary"):
                engine = self._models[name].engine
                summaries[name] = engine.spec, engine.deferred_summary()
        self.summaries = summaries
