"""The router for a topic of outcomes: check each, and send it to the partition in which its request waits.

Nobody waits for an outcome, so every batch goes in a transaction.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
from confluent_kafka import Consumer, Message

from semastream.codec.envelope import encode_envelope
from semastream.codec.events.decoded import Rejection
from semastream.codec.events.decoder import connect_registry
from semastream.codec.events.envelopes import CHANGE
from semastream.codec.events.headers import headers_of
from semastream.codec.events.letters import Copies
from semastream.codec.events.messages import MessageReader
from semastream.codec.events.trees import fields_in
from semastream.config import JoinConfig
from semastream.kafka.assignment import Assignment, Consumed
from semastream.kafka.clients import produce
from semastream.kafka.stage import Stage
from semastream.kafka.topic_limits import TopicLimits
from semastream.outcomes.labels import OutcomeReader
from semastream.outcomes.log import Outcome, partitions_for
from semastream.pipeline import input_start
from semastream.pipeline.context import StageContext
from semastream.pipeline.dead_letters import PendingLetters, dead_letter
from semastream.pipeline.packing import timestamps_of
from semastream.pipeline.versions import VersionTracker


class OutcomeRouter(Stage):
    name = "router"

    def __init__(self, context: StageContext, join: JoinConfig) -> None:
        kafka = context.config.kafka
        self.topic, self.group = join.topic, join.router_group
        self._log, self._letter_limits = (
            TopicLimits(kafka, join.outcome_log),
            TopicLimits(kafka, kafka.dead_letter_topic),
        )
        self.consumer_properties = {"fetch.min.bytes": 131_072, "fetch.wait.max.ms": 500}
        self._context, self._metrics = context, context.metrics
        self._versions = VersionTracker(context.catalogue)
        self._registry = connect_registry(context.config)

    @property
    def outputs(self) -> list[TopicLimits]:
        return [self._log, self._letter_limits]

    def close_session(self) -> None:
        self._versions.end()

    def may_work(self) -> bool:
        return self._versions.may_work() and self.topic in self._context.catalogue.loaded.config.joins

    def begin(self, assignment: Assignment) -> None:
        self._assignment, self._version = assignment, self._versions.begin()
        config, topics = self._version.config, self._context.topics
        join, identity = self._version.join(self.topic), config.events.id_field
        if identity in (None, join.match) and config.events.envelope != "none":
            identity = CHANGE
        self._reader = OutcomeReader(join, config.limits, identity)
        # An outcome may have any key, unless one of its fields is read from there.
        keyed = config.events.key_field in self._reader.fields
        settings = config.events if keyed else config.events.model_copy(update={"key_field": None})
        self._messages = MessageReader(self._reader.fields, config.limits, settings, self._registry)
        self._partitions = len(topics.partitions_of(self._log.topic))
        watermarks = topics.watermarks(self.topic, assignment.partitions)
        metadata = input_start.resume(assignment, watermarks, self._version, self._metrics)
        assignment.metadata_for = lambda partition, offset: metadata[partition].encode(offset)
        self._letters = PendingLetters(assignment, metadata, self._metrics)
        input_start.record(assignment, self._context)
        for model in self._reader.rules:
            self._metrics.outcomes.labels(model)

    def end(self, *, cleanly: bool) -> None:
        self._versions.end()

    def gather(self, first: Message, consumer: Consumer) -> list[Message]:
        return [first, *consumer.consume(max(self._assignment.batch_limit - 1, 1), 0)]

    def step(self, batch: Consumed) -> None:
        if batch.messages:
            outcomes, rejections = self._read(batch)
            limits, version = self._letter_limits, self._version
            letters = [dead_letter(batch.messages[each.position], each, limits, version) for each in rejections]
            self._letters.add(batch, rejections, letters)
            self._assignment.commit(partial(self._produce, outcomes), partial(self._count, outcomes))

    def _read(self, batch: Consumed) -> tuple[list[Outcome], list[Rejection]]:
        headers = headers_of(batch.messages)
        found = self._messages.read_messages(
            batch.messages, headers, Copies.find(headers, self._context.config.name, 0)
        )
        times, origins = timestamps_of(batch.messages, self._context.now()), np.column_stack(batch[1:])
        outcomes, rejections = [], list(found.rejections)
        for positions, tree in found.parts:
            valid, refused = self._reader.read(fields_in(tree, len(positions)), times[positions], origins[positions])
            outcomes += valid
            rejections += (each._replace(position=int(positions[each.position])) for each in refused)
        self._metrics.tombstones.inc(found.tombstones)
        self._metrics.skipped.inc(found.skipped)
        return outcomes, rejections

    def _produce(self, outcomes: Sequence[Outcome]) -> None:
        by_partition = defaultdict(list)
        partitions = partitions_for([each.match for each in outcomes], self._partitions).tolist()
        for outcome, partition in zip(outcomes, partitions, strict=True):
            by_partition[partition].append(outcome)
        for partition, own in by_partition.items():
            for value in _encoded(own, self._log.batch_bytes):
                produce(self._assignment.transactions.producer, self._log.topic, value, partition=partition)

    def _count(self, outcomes: Sequence[Outcome]) -> None:
        models = (model for each in outcomes for model, response in each.responses.items() if response is not None)
        for model, count in Counter(models).items():
            self._metrics.outcomes.labels(model).inc(count)


def _encoded(outcomes: list[Outcome], limit: int) -> Iterator[bytes]:
    if len(value := encode_envelope(outcomes)) <= limit or len(outcomes) == 1:
        yield value
    else:
        yield from _encoded(outcomes[: len(outcomes) // 2], limit)
        yield from _encoded(outcomes[len(outcomes) // 2 :], limit)
