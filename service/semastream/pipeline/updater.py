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
import threading
import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cache, partial
from itertools import compress, repeat
from typing import NamedTuple

import numpy as np
from confluent_kafka import Message

from semastream.codec import predictions
from semastream.codec.envelope import UnreadableError, decode_envelope
from semastream.codec.packets import MAX_ROWS, Packet, event_bytes, unpack
from semastream.codec.state_schema import StateSchema
from semastream.config import Config
from semastream.errors import FatalError
from semastream.kafka.clients import produce
from semastream.kafka.topics import DEFAULT_MESSAGE_BYTES, watermarks
from semastream.metrics import Metrics
from semastream.pipeline.shard_progress import ShardProgress
from semastream.pipeline.stage import IDLE_WAIT, Consumed, Stage
from semastream.store.owned_model import OwnedModel
from semastream.store.redis_store import WAYS_BACK, RedisStateStore
from semastream.store.snapshot_scheduler import SnapshotScheduler
from semastream_models.runtime import Engine, State

log = logging.getLogger(__name__)

_DRAIN = 5.0
_RUN = 4096
_STRAGGLERS = 0.003  # the packets of one batch arrive over about so many seconds


class _Arrival(NamedTuple):
    packet: Packet
    shard: int
    fresh: bool
    """False in recovery: its predictions were committed before."""


class _Outcome(NamedTuple):
    """What one model made of the fresh events of a batch."""

    model: str
    keys: Sequence[str] | None
    values: list[bytes]
    forgets: int
    score: predictions.Score


class Updater(Stage):
    name = "updater"

    def __init__(self, config: Config, metrics: Metrics) -> None:
        super().__init__(config, metrics, config.shard_topic, config.updater_group)
        self.estimates: dict[str, tuple[Engine, State]] = {}
        """A recent copy of each model's sums and parameters, for other threads."""
        self.batch_share = 1.0
        """How much of a full batch to take. An event whose record is not at hand takes far more memory."""
        self._schemas = {name: StateSchema.of(model.spec) for name, model in config.models.items()}
        self._accepted: set[tuple[str, bytes]] = set()
        self._store: RedisStateStore | None = None
        self._models: dict[str, OwnedModel] = {}
        self._progress: dict[str, dict[int, ShardProgress]] = {}
        self._scheduler: SnapshotScheduler | None = None
        self._model_start_offsets = cache(lambda: self.topics.model_start_offsets(config.models))
        self._event_bytes = min(event_bytes(model.spec) for model in config.models.values())
        self._recovering = self._behind = False
        self._stepping = threading.Event()
        self._drain_until: float | None = None
        self._unsaved_since: float | None = None
        metrics.snapshot_age.set_function(lambda: time.monotonic() - (self._unsaved_since or time.monotonic()))

    @property
    def ready(self) -> bool:
        """At work, and past recovery."""
        return self.at_work and not self._recovering

    def open_session(self) -> int:
        self._store = RedisStateStore(self.config, self.metrics)
        self._store.probe()
        return (
            min(
                self.topics.message_limit(self.config.kafka.output_topic) or DEFAULT_MESSAGE_BYTES,
                DEFAULT_MESSAGE_BYTES,
            )
            // 2
        )

    def close_session(self) -> None:
        self._drop()
        if self._store is not None:
            self._store.close()

    def begin(self, partitions: Sequence[int]) -> dict[int, int]:
        assert self._store is not None
        self._model_start_offsets.cache_clear()
        self._models = {
            name: OwnedModel(self.config, name, self._store, self.metrics, self.config.kafka.batch_size + 2 * MAX_ROWS)
            for name in self.config.models
        }
        self._progress = {name: self._resume(owner, partitions) for name, owner in self._models.items()}
        for name, owner in self._models.items():
            owner.claim(self._progress[name])
        starts = {shard: self._start_of(shard) for shard in partitions}
        self._scheduler = SnapshotScheduler(
            list(self._models.values()), self.config.state.snapshot_interval, lambda: self.transactions.last
        )
        self._scheduler.save()
        self._share_estimates()
        self._recovering = any(start < self.committed.get(shard, 0) for shard, start in starts.items())
        return starts

    def _resume(self, owner: OwnedModel, shards: Sequence[int]) -> dict[int, ShardProgress]:
        """Where a model stands in those of the shards that it uses."""
        return {
            shard: ShardProgress.of(snapshot)
            if snapshot
            else ShardProgress(self._model_start_offsets()[owner.name][shard])
            for shard, (_, snapshot) in enumerate(owner.reader.headers)
            if shard in shards
        }

    def _start_of(self, shard: int) -> int:
        """Where recovery starts: at the oldest snapshot. Refuses if the shard topic cannot fill the gap."""
        low, high = watermarks(self.consumer, self.topic, shard)
        offsets = {name: own[shard].offset for name, own in self._progress.items() if shard in own}
        for name, offset in offsets.items():
            if not low <= offset <= high:
                had = self._models[name].reader.headers[shard].snapshot is not None
                state = f"its snapshot stands at offset {offset}" if had else "Redis has no state for it"
                raise FatalError(
                    f"cannot recover shard {shard} of {name}: {state}, and the topic {self.topic} holds only offsets "
                    f"{low} to {high}.\n{WAYS_BACK} To go on without the missing events, run `semastream backup` "
                    "and then `semastream restore --accept-gap`."
                )
        return min(offsets.values(), default=max(self.committed.get(shard, low), low))

    def end(self, *, cleanly: bool) -> None:
        if cleanly and self._scheduler is not None:
            self._scheduler.save()
            self._unsaved_since = None
        self._drop()

    def _drop(self) -> None:
        if self._scheduler is not None:
            self._scheduler.close()
        self._scheduler, self._models, self._progress = None, {}, {}

    def has_finished(self, *, idle: bool) -> bool:
        """The router has stopped. What it routed last gets a few seconds to come through."""
        self._drain_until = self._drain_until or time.monotonic() + _DRAIN
        waited = time.monotonic() - (self._drain_until - _DRAIN)
        return not self.at_work or waited > _DRAIN or (idle and waited > 0.1)

    def gather(self, first: Message) -> list[Message]:
        messages, size, limit = [first], len(first), self.batch_share * self.batch_limit * self._event_bytes
        until = time.monotonic() + _STRAGGLERS
        while size < limit and (message := self.consumer.poll(max(until - time.monotonic(), 0))) is not None:
            messages.append(message)
            size += len(message)
        self._behind = size >= limit
        self._stepping.set()
        return messages

    def await_turn(self) -> None:
        """Called by the router. While this stage is behind, let the router take one step for each of its own.

        The router then works while this stage waits for Kafka, and does not run far ahead.
        """
        if self._behind:
            self._stepping.wait(IDLE_WAIT)
        self._stepping.clear()

    def step(self, batch: Consumed) -> None:
        self._behind &= bool(batch.messages)
        arrivals = self._sort(batch)
        outcomes = [self._apply(self._models[name], run) for name, own in arrivals.items() for run in _runs(own)]
        if arrivals:
            self.batch_share = 1 / (1 + max(self._models[name].miss_rate for name in arrivals))
        if any(
            offset >= self.committed.get(shard, 0)
            for shard, offset in zip(batch.partitions, batch.offsets, strict=True)
        ):
            fresh = [each.packet for own in arrivals.values() for each in own if each.fresh]
            # Behind a backlog, the next batch is learned during this commit. Otherwise it had better wait, and grow.
            self.commit(
                partial(self._publish, outcomes), partial(self._count, outcomes, fresh), background=self._behind
            )
        else:
            self.transactions.wait()
        self._advance_snapshots()

    def _sort(self, batch: Consumed) -> dict[str, list[_Arrival]]:
        """The events that each model has yet to apply."""
        arrivals = defaultdict(list)
        for message, shard, offset in zip(*batch, strict=True):
            where, fresh = f"offset {offset} of {self.topic} partition {shard}", offset >= self.committed.get(shard, 0)
            try:
                packet = decode_envelope(message.value() or b"", Packet)
            except UnreadableError as error:
                raise FatalError(
                    f"the message at {where} {error}. Only workers may write to that topic. {WAYS_BACK}"
                ) from None
            if progress := self._progress.get(packet.model, {}).get(shard):
                if offset >= progress.offset:
                    self._require_readable(packet, where)
                    if (packet := progress.deduplicate(packet)).count:
                        arrivals[packet.model].append(_Arrival(packet, shard, fresh))
            elif fresh and offset >= self._model_start_offsets().get(packet.model, [0] * (shard + 1))[shard]:
                raise FatalError(
                    f"{where} holds events for the model {packet.model}, which this config does not have. "
                    f"Add it, or drop them with `semastream reset {packet.model}`."
                )
        return arrivals

    def _require_readable(self, packet: Packet, where: str) -> None:
        if (packet.model, packet.digest) not in self._accepted:
            if self._schemas[packet.model].before(packet.level_counts).digest() != packet.digest:
                raise FatalError(
                    f"{where} holds events for another definition of models.{packet.model}. Run every worker with "
                    f"the config that routed them, or drop them with `semastream reset {packet.model}`."
                )
            self._accepted.add((packet.model, packet.digest))

    def _apply(self, owner: OwnedModel, arrivals: list[_Arrival]) -> _Outcome:
        events, counts = unpack([each.packet for each in arrivals]), [each.packet.count for each in arrivals]
        out = owner.engine.apply(events.ids, events.rows, np.repeat([each.shard for each in arrivals], counts))
        fresh = np.repeat([each.fresh for each in arrivals], counts)
        due = fresh & ~events.rows.forget
        ids, copies, topics = events.ids, events.passthrough, events.topics
        if not due.all():
            ids, copies = ids and list(compress(ids, due)), copies and list(compress(copies, due))
            topics, out = list(compress(topics, due)), out[due]
        model, y = owner.engine.estimator, events.rows.y[due]
        source: predictions.Source = {
            "topic": topics,
            "partition": events.partitions[due],
            "offset": events.offsets[due],
        }
        values = predictions.encode(owner.name, model, ids, y, out, source, copies, events.rows.groups[due])
        score = predictions.Score.of(y, out, model.family)
        return _Outcome(owner.name, ids, values, int(np.count_nonzero(fresh & events.rows.forget)), score)

    def _publish(self, outcomes: list[_Outcome]) -> None:
        topic, send = self.config.kafka.output_topic, self.producer.produce
        for outcome in outcomes:
            for value, key in zip(outcome.values, outcome.keys or repeat(None), strict=False):
                try:
                    send(topic, value, key)
                except BufferError:
                    produce(self.producer, topic, value, key=key)

    def _count(self, outcomes: list[_Outcome], packets: list[Packet]) -> None:
        metrics, now = self.metrics, time.time()
        for name, _, values, forgets, score in outcomes:
            metrics.predictions.labels(name).inc(len(values))
            metrics.forgets.labels(name).inc(forgets)
            metrics.scored.labels(name).inc(score.scored)
            metrics.error.labels(name, "individual").inc(score.error)
            metrics.error.labels(name, "population").inc(score.population_error)
            if self.config.models[name].spec.family.interval_covers_response:
                metrics.covered.labels(name).inc(score.covered)
        for packet in packets:
            metrics.latency.observe(max(now - packet.timestamp / 1000, 0.0))

    def _advance_snapshots(self) -> None:
        """Let Redis follow behind what is committed."""
        assert self._scheduler is not None
        for own in self._progress.values():
            for shard, progress in own.items():
                progress.advance(min(self.positions[shard], self.committed.get(shard, 0)))
        self._recovering = any(offset < self.committed.get(shard, 0) for shard, offset in self.positions.items())
        self._unsaved_since = self._scheduler.unsaved_since()
        if self._scheduler.poll():
            self._share_estimates()

    def _share_estimates(self) -> None:
        self.estimates = {name: (owner.engine, owner.engine.table.globals()) for name, owner in self._models.items()}


def _runs(arrivals: list[_Arrival]) -> Iterator[list[_Arrival]]:
    """A few packets at a time, whose arrays fit the processor's cache."""
    run, count = [], 0
    for arrival in arrivals:
        run.append(arrival)
        if (count := count + arrival.packet.count) >= _RUN:
            yield run
            run, count = [], 0
    if run:
        yield run
