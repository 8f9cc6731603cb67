"""The second stage: apply each shard's events to its records, and publish the predictions.

The commit order, which docs/delivery.md follows crash by crash:

1. Load the records that are not in memory, and run the kernel.
2. Produce the predictions in a transaction.
3. Add the shard topic's offsets to it.
4. Commit.
5. Now and then, copy what has changed.
6. Write each shard's copy to Redis, with the offset that it reflects.

Behind a backlog, 2 to 4 run on another thread, beside 5 and the next batch's 1. Then 6 and the next 2 wait for them.
"""

import logging
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial

import numpy as np
from confluent_kafka import Consumer, Message

from semastream.codec.packets import MAX_ROWS, event_bytes, unpack
from semastream.errors import FatalError
from semastream.kafka.assignment import Assignment, Consumed
from semastream.kafka.stage import Stage
from semastream.pipeline.arrivals import Arrival, PacketSorter, in_runs
from semastream.pipeline.context import StageContext
from semastream.pipeline.outcomes import Outcome, origin_of, outcome_of
from semastream.pipeline.publisher import Publisher
from semastream.pipeline.recovery import UnrecoverableError, resume_model
from semastream.pipeline.shard_progress import ShardProgress
from semastream.pipeline.versions import VersionTracker
from semastream.store.owned_model import OwnedModel
from semastream.store.redis_store import RedisStateStore
from semastream.store.snapshot_scheduler import SnapshotScheduler
from semastream_models.runtime import ModelSpec, Summary

log = logging.getLogger(__name__)

_DRAIN = 5.0
_STRAGGLERS = 0.003  # the packets of one batch arrive over about so many seconds


class Updater(Stage):
    name = "updater"

    def __init__(self, context: StageContext) -> None:
        self.topic, self.group = context.config.shard_topic, context.config.updater_group
        self.consumer_properties = {}
        self.summaries: dict[str, tuple[ModelSpec, Callable[[], Summary]]] = {}
        """For each model, a function that gives a recent summary on any thread."""
        self._context, self._clock, self._backpressure = context, context.clock, context.backpressure
        self._publisher = Publisher(context)
        self.outputs = self._publisher.outputs
        self._versions = VersionTracker(context.catalogue)
        self._store: RedisStateStore | None = None
        self._models: dict[str, OwnedModel] = {}
        self._progress: dict[str, dict[int, ShardProgress]] = {}
        self._scheduler: SnapshotScheduler | None = None
        self._recovering = False
        self._drain: tuple[float, Mapping[int, tuple[int, int]]] | None = None
        self._unsaved_since: float | None = None
        context.metrics.snapshot_age.set_function(lambda: self._clock() - (self._unsaved_since or self._clock()))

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
        with self._unless_outdated():
            for name in config.models:
                self._claim(name, held)
        for shard, (low, _) in held.items():
            # Recovery starts at the oldest snapshot.
            offsets = [own[shard].offset for own in self._progress.values() if shard in own]
            assignment.next_offsets[shard] = min(offsets, default=max(assignment.committed.get(shard, low), low))
        self._sorter = PacketSorter(config, self._progress, entries)
        self._event_bytes = min(event_bytes(model.spec) for model in config.models.values())
        self._publisher.begin(assignment, self._version)
        self._scheduler = SnapshotScheduler(
            list(self._models.values()),
            config.state.snapshot_interval,
            lambda: assignment.transactions.last,
            self._clock,
        )
        self._scheduler.save()
        self._share_summaries()
        self._note_recovery()
        self._backpressure.updater_at_work = True

    def _claim(self, name: str, held: Mapping[int, tuple[int, int]]) -> None:
        assert self._store is not None
        context, config = self._context, self._version.with_removed
        headroom = config.kafka.batch_size + 2 * MAX_ROWS
        model = OwnedModel(config, name, self._store, context.metrics, headroom, self._clock)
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
        limit = self._backpressure.batch_share * self._assignment.batch_limit * self._event_bytes
        messages, size, until = [first], len(first), self._clock() + _STRAGGLERS
        while size < limit and (message := consumer.poll(max(until - self._clock(), 0))) is not None:
            messages.append(message)
            size += len(message)
        self._backpressure.took_batch(full=size >= limit)
        return messages

    def step(self, batch: Consumed) -> None:
        assignment, backpressure = self._assignment, self._backpressure
        backpressure.updater_behind &= bool(batch.messages)
        packets = self._sorter.decode(batch)
        self._versions.require(max((packet.version for packet in packets), default=0))
        arrivals = self._sorter.sort(packets, batch, assignment.committed)
        outcomes = [self._apply(self._models[name], run) for name, own in arrivals.items() for run in in_runs(own)]
        if arrivals:
            backpressure.batch_share = 1 / (1 + max(self._models[name].miss_rate for name in arrivals))
        if any(
            offset >= assignment.committed.get(shard, 0)
            for shard, offset in zip(batch.partitions, batch.offsets, strict=True)
        ):
            publish = partial(self._publisher.publish, outcomes, self._publisher.dead_letters(outcomes))
            # Behind a backlog, the next batch is learned during this commit. Otherwise it had better wait, and grow.
            assignment.commit(publish, partial(self._publisher.count, outcomes), background=backpressure.updater_behind)
        else:
            assignment.transactions.wait()
        self._advance_snapshots()

    def _apply(self, model: OwnedModel, arrivals: list[Arrival]) -> Outcome:
        events, counts = unpack([each.packet for each in arrivals]), [each.packet.count for each in arrivals]
        shards = np.repeat([each.shard for each in arrivals], counts)
        applied = model.engine.apply(events.ids, events.rows, shards, lambda row: origin_of(events, row)._asdict())
        return outcome_of(model.name, model.engine, arrivals, events, applied, self._publisher.output_limits)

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
            self._share_summaries()
            self._publisher.share_counts()

    def _note_recovery(self) -> None:
        read, committed = self._assignment.next_offsets, self._assignment.committed
        self._recovering = any(offset < committed.get(shard, 0) for shard, offset in read.items())

    def _share_summaries(self) -> None:
        engines = {name: self._models[name].engine for name in self._version.config.models}
        self.summaries = {name: (engine.spec, engine.deferred_summary()) for name, engine in engines.items()}
