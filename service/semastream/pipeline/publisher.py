"""What the updater sends in its transactions, and what it counts once they are committed."""

import logging
import re
import time
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from itertools import repeat

from confluent_kafka import Message

from semastream.kafka.assignment import Assignment
from semastream.kafka.clients import produce
from semastream.kafka.topic_limits import TopicLimits
from semastream.pipeline.context import StageContext
from semastream.pipeline.dead_letters import DeadLetter, DeadLetterCounts, dead_letter
from semastream.pipeline.outcomes import Origin, Outcome
from semastream.pipeline.versions import LoadedVersion
from semastream_models.runtime import HELD_REASONS

log = logging.getLogger(__name__)

_COUNT = re.compile(r"([0-9]{1,18}) rejected")
_WARN_EVERY = 60.0


class Publisher:
    def __init__(self, context: StageContext) -> None:
        kafka = context.config.kafka
        self.output_limits = TopicLimits(kafka, kafka.output_topic)
        self._letter_limits = TopicLimits(kafka, kafka.dead_letter_topic)
        self.outputs = (self.output_limits, self._letter_limits)
        self._context, self._metrics = context, context.metrics
        self._reader = context.input_reader()
        self._counts = DeadLetterCounts(context, context.config.shard_topic)
        self._rejected: Counter[int] = Counter()
        self._warn_at = context.clock()

    def begin(self, assignment: Assignment, version: LoadedVersion) -> None:
        """Each shard's count of dead letters is committed with its offset."""
        found = {shard: _COUNT.fullmatch(text) for shard, text in assignment.metadata.items()}
        rejected = self._rejected = Counter({shard: int(match[1]) for shard, match in found.items() if match})
        rejected.update(self._counts.last_shared([shard for shard in assignment.partitions if shard not in found]))
        assignment.metadata_for = lambda shard, _: f"{rejected[shard]} rejected" if rejected[shard] else ""
        self._transactions, self._version = assignment.transactions, version

    def close(self) -> None:
        self._reader.close()
        self._counts.close()

    def share_counts(self, *, now: bool = False) -> None:
        if counts := {shard: count for shard, count in self._rejected.items() if count}:
            self._transactions.wait()
            self._counts.share(counts, now=now)

    def dead_letters(self, outcomes: Sequence[Outcome]) -> list[DeadLetter]:
        """The letters for the next commit. Packets lack the events' own bytes, so those are read from the input."""
        rejected = [each for outcome in outcomes for each in outcome.rejected]
        messages = self._read_back(each.origin for each in rejected)
        self._rejected.update(each.shard for each in rejected)
        return [
            dead_letter(messages[origin], rejection, self._letter_limits, self._version)
            for origin, _, rejection in rejected
        ]

    def _read_back(self, origins: Iterable[Origin]) -> dict[Origin, Message]:
        """The input's messages. One that is no longer there is given empty, and marked as cut short."""
        messages = {}
        wanted: defaultdict[int, set[int]] = defaultdict(set)
        for origin in origins:
            topic, partition, offset = origin
            messages[origin] = Message(topic, partition, offset, headers=[("truncated", b"expired")])
            wanted[partition] |= {offset} if topic == self._context.config.kafka.input_topic else set()
        if wanted:
            topic = self._context.config.kafka.input_topic
            found = self._context.topics.describe([topic]).get(topic)
            partitions = [partition for partition in wanted if found and partition < found.partitions]
            for partition, (low, high) in self._context.topics.watermarks(topic, partitions, stable=True).items():
                if offsets := {offset for offset in wanted[partition] if low <= offset < high}:
                    fetched = self._reader.fetch(partition, offsets)
                    messages |= {Origin(topic, partition, offset): each for offset, each in fetched.items()}
        return messages

    def publish(self, outcomes: Sequence[Outcome], letters: Sequence[DeadLetter]) -> None:
        producer = self._transactions.producer
        topic, send = self.output_limits.topic, producer.produce
        for outcome in outcomes:
            for value, key in zip(outcome.values, outcome.keys or repeat(None), strict=False):
                try:
                    send(topic, value, key)
                except BufferError:
                    produce(producer, topic, value, key=key)
        for letter in letters:
            letter.produce(producer)

    def count(self, outcomes: Sequence[Outcome]) -> None:
        metrics, now = self._metrics, time.time()
        for outcome in outcomes:
            name, score = outcome.model, outcome.score
            metrics.predictions.labels(name).inc(len(outcome.values))
            metrics.forgets.labels(name).inc(outcome.forgets)
            metrics.scored.labels(name).inc(score.scored)
            metrics.error.labels(name, "individual").inc(score.error)
            metrics.error.labels(name, "population").inc(score.population_error)
            if outcome.covers:
                metrics.covered.labels(name).inc(score.covered)
            for reason, count in zip(HELD_REASONS, outcome.held, strict=True):
                metrics.held.labels(name, reason).inc(count)
            for field, count in outcome.defaulted.items():
                metrics.substituted.labels(name, field, "default").inc(count)
            for each in outcome.rejected:
                metrics.rejected.labels(each.rejection.reason).inc()
            for timestamp in outcome.timestamps:
                metrics.latency.observe(max(now - timestamp / 1000, 0.0))
            if outcome.without_passthrough:
                self._report_shortened(name, outcome.without_passthrough)

    def _report_shortened(self, model: str, origins: Sequence[Origin]) -> None:
        self._metrics.passthrough_dropped.labels(model).inc(len(origins))
        if (now := self._context.clock()) >= self._warn_at:
            self._warn_at = now + _WARN_EVERY
            log.warning(
                "the prediction of %s for %s partition %d offset %d was too large for the topic %s, and went without "
                "its passthrough. Raise that topic's max.message.bytes.",
                *(model, *origins[0], self.output_limits.topic),
            )
