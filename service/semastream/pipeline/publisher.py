"""What the updater sends in its transactions, and what it counts once they are committed."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from itertools import repeat
from typing import NamedTuple

import numpy as np

from semastream.codec.events.decoded import Events
from semastream.codec.offset_metadata import ShardMetadata
from semastream.codec.packets import Packer, repack
from semastream.codec.state_schema import StateSchema
from semastream.kafka.assignment import Assignment
from semastream.kafka.clients import produce
from semastream.kafka.topic_limits import TopicLimits
from semastream.outcomes.log import partitions_for
from semastream.pipeline.context import StageContext
from semastream.pipeline.dead_letters import DeadLetter, DeadLetterCounts, Origin, Originals, dead_letter
from semastream.pipeline.results import RejectedEvent, Result
from semastream.pipeline.versions import LoadedVersion
from semastream.store.snapshot_reader import shard_count
from semastream_models.runtime import HELD_REASONS, Operation, route

log = logging.getLogger(__name__)

_WARN_EVERY = 60.0


class Outgoing(NamedTuple):
    """All that one transaction holds."""

    results: Sequence[Result]
    letters: Sequence[DeadLetter]
    rejected: Sequence[RejectedEvent]
    packets: list[tuple[str, int, bytes]]
    """Each with its topic and partition."""


class _RequestLog(NamedTuple):
    limits: TopicLimits
    partitions: int
    schema: StateSchema


class Publisher:
    def __init__(self, context: StageContext) -> None:
        self._context, self._metrics = context, context.metrics
        self._limits: dict[str, TopicLimits] = {}
        self.output_limits = self._limits_of(context.config.kafka.output_topic)
        self._letter_limits = self._limits_of(context.config.kafka.dead_letter_topic)
        self._shard_limits = self._limits_of(context.config.shard_topic)
        self._originals = Originals(context)
        self._counts = DeadLetterCounts(context, context.config.shard_topic)
        self._warn_at = context.clock()

    def _limits_of(self, topic: str) -> TopicLimits:
        return self._limits.setdefault(topic, TopicLimits(self._context.config.kafka, topic))

    @property
    def outputs(self) -> list[TopicLimits]:
        config = self._context.catalogue.loaded.config
        joins = [topic for join in config.joins.values() for topic in (config.scored_topic, join.request_log)]
        return [
            self.output_limits,
            self._letter_limits,
            self._shard_limits,
            *map(self._limits_of, dict.fromkeys(joins)),
        ]

    def begin(self, assignment: Assignment, version: LoadedVersion, metadata: Mapping[int, ShardMetadata]) -> None:
        """Each shard's count of dead letters is committed with its offset."""
        uncounted = [shard for shard, own in metadata.items() if not own.rejected]
        for shard, count in self._counts.last_shared(uncounted).items():
            metadata[shard].rejected = count
        self._transactions, self._version, self._metadata = assignment.transactions, version, metadata
        self._request_logs: dict[str, _RequestLog] = {}
        for join in version.config.joins.values():
            limits, partitions = self._limits_of(join.request_log), self._context.topics.partitions_of(join.request_log)
            for name, model in join.models.items():
                self._request_logs[name] = _RequestLog(limits, len(partitions), StateSchema.of(model.spec))
        for name in version.config.models:
            self._metrics.failed_solves.labels(name)
            for reason in HELD_REASONS:
                self._metrics.held.labels(name, reason)
                self._metrics.believed.labels(name, reason)

    def close(self) -> None:
        self._originals.close()
        self._counts.close()

    def share_counts(self, *, now: bool = False) -> None:
        if counts := {shard: own.rejected for shard, own in self._metadata.items() if own.rejected}:
            self._transactions.wait()
            self._counts.share(counts, now=now)

    def prepare(self, results: Sequence[Result]) -> Outgoing:
        """What the next commit will hold."""
        rejected = _one_for_each_event([each for result in results for each in result.rejected])
        messages, letters = self._originals.read(each.origin for each in rejected), []
        for origin, shard, rejection in rejected:
            self._metadata[shard].rejected += 1
            letters.append(dead_letter(messages[origin], rejection, self._letter_limits, self._version))
        packets = [each for result in results for each in (*self._waiting(result), *self._retiring(result))]
        return Outgoing(results, letters, rejected, packets)

    def _retiring(self, result: Result) -> Iterator[tuple[str, int, bytes]]:
        """The idle are retired by way of the shard topic, so that a replay retires them at the same point."""
        ids, cutoff = result.idle
        if ids:
            config, limits = self._version.config, self._shard_limits
            spec = config.models[result.model].spec
            events = Events(np.arange(len(ids)), ids, spec.blank_rows(len(ids), Operation.RETIRE), None)
            events.rows.time[:] = cutoff
            _, shards = route(spec, ids, events.rows, shard_count(config, result.model))
            packer = Packer(result.model, StateSchema.of(spec), "", self._version.number)
            for shard, packet in packer.pack(
                events, shards, np.zeros((len(ids), 2), np.int64), {}, lambda _: 0, limits.batch_bytes
            ):
                yield limits.topic, shard, packet

    def _waiting(self, result: Result) -> Iterator[tuple[str, int, bytes]]:
        if (requests := result.requests) is not None and result.model in self._request_logs:
            limits, count, schema = self._request_logs[result.model]
            partitions, version = partitions_for(requests.matches or [], count), self._version.number
            for partition, packet in repack(result.model, schema, version, requests, partitions, limits.batch_bytes):
                yield limits.topic, partition, packet

    def publish(self, outgoing: Outgoing) -> None:
        producer, scored_topic = self._transactions.producer, self._context.config.scored_topic
        for result in outgoing.results:
            topic, send = scored_topic if result.scored else self.output_limits.topic, producer.produce
            for value, key in zip(result.values, result.keys or repeat(None), strict=False):
                try:
                    send(topic, value, key)
                except BufferError:
                    produce(producer, topic, value, key=key)
        for letter in outgoing.letters:
            letter.produce(producer)
        for topic, partition, packet in outgoing.packets:
            produce(producer, topic, packet, partition=partition)

    def count(self, outgoing: Outgoing) -> None:
        if outgoing.rejected:
            self._counts.blame(each.rejection for each in outgoing.rejected)
        for each in outgoing.rejected:
            self._metrics.rejected.labels(each.rejection.reason).inc()
        for result in outgoing.results:
            self._count(result)
            for (reason, field), count in result.believed.items():
                self._metrics.believed.labels(result.model, reason).inc(count)
                log.warning(
                    "%s takes the jump in %s for a lasting one, and learns %d held events", result.model, field, count
                )
            if result.without_passthrough:
                self._report_shortened(result.model, result.without_passthrough)

    def _count(self, result: Result) -> None:
        metrics, now, name, score = self._metrics, self._context.now(), result.model, result.score
        metrics.predictions.labels(name).inc(0 if result.scored else len(result.values))
        metrics.forgets.labels(name).inc(result.forgets)
        metrics.retired.labels(name).inc(len(result.idle[0]))
        metrics.scored.labels(name).inc(score.scored)
        metrics.error.labels(name, "individual").inc(score.error)
        metrics.error.labels(name, "population").inc(score.population_error)
        if self._version.with_removed.models[name].spec.family.interval_covers_response:
            metrics.covered.labels(name).inc(score.covered)
        if result.requests is not None:
            metrics.requests.labels(name).inc(len(result.requests.topics))
        for reason, count in result.held.items():
            metrics.held.labels(name, reason).inc(count)
        for field, count in result.defaulted.items():
            metrics.substituted.labels(name, field, "default").inc(count)
        for timestamp in result.timestamps:
            metrics.latency.observe(max(now - timestamp / 1000, 0.0))

    def _report_shortened(self, model: str, origins: Sequence[Origin]) -> None:
        self._metrics.passthrough_dropped.labels(model).inc(len(origins))
        if (now := self._context.clock()) >= self._warn_at:
            self._warn_at = now + _WARN_EVERY
            log.warning(
                "the prediction of %s for %s partition %d offset %d was too large for the topic %s, and went without "
                "its passthrough. Raise that topic's max.message.bytes.",
                *(model, *origins[0], self.output_limits.topic),
            )


def _one_for_each_event(rejected: Sequence[RejectedEvent]) -> list[RejectedEvent]:
    """An event that several models refuse for one reason gets one letter, which names them all."""
    merged: dict[tuple[Origin, str], RejectedEvent] = {}
    for each in rejected:
        if (first := merged.get(key := (each.origin, each.rejection.reason))) is not None:
            models = first.rejection.models + each.rejection.models
            merged[key] = first._replace(rejection=first.rejection._replace(models=models))
        else:
            merged[key] = each
    return list(merged.values())
