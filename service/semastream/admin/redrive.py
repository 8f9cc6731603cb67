"""Dead letters sent through again.

Each letter is first decoded with today's config. If a model that has not had its event now accepts it, a copy goes to
the input topic, with a header that keeps every other model from it. A receipt goes to a compacted topic in the same
transaction, so that no later run sends the event to that model again.
"""

import time
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass, field
from enum import StrEnum
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from confluent_kafka import KafkaError, KafkaException, Message

from semastream.codec.events.decoded import REASONS, Decoded, Reason, Rejection
from semastream.codec.events.decoder import Decoder
from semastream.codec.events.headers import size_of
from semastream.codec.events.letters import Letter
from semastream.config import Config
from semastream.errors import FatalError, RetriableError
from semastream.kafka import clients
from semastream.kafka.partition_reader import PartitionReader
from semastream.kafka.topic_limits import TopicLimits
from semastream.kafka.topics import Topics
from semastream.kafka.transactions import Transactions
from semastream.store.redis_store import RedisStateStore
from semastream.store.snapshot_reader import SnapshotReader
from semastream.worker.catalogue import Catalogue
from semastream_models.runtime import ValueReason

_BATCH, _BATCH_BYTES = 2000, 8_000_000
_EXAMPLES = 10
_FENCED = (KafkaError._FENCED, KafkaError.PRODUCER_FENCED, KafkaError.INVALID_PRODUCER_EPOCH)


class Outcome(StrEnum):
    SENT = "sent"
    SENT_BEFORE = "sent_before"
    STILL_REFUSED = "still_refused"
    TOO_LARGE = "too_large"
    NOT_NEEDED = "not_needed"


@dataclass
class Report:
    outcomes: Counter[tuple[str, Outcome]] = field(default_factory=Counter)
    """By the letter's reason."""
    models: Counter[str] = field(default_factory=Counter)
    """How many events each was sent."""
    refusals: list[str] = field(default_factory=list)
    """Why the first few are still refused."""
    foreign: int = 0
    """Messages of the dead-letter topic that are not this deployment's letters from its input topics."""

    def as_dict(self) -> dict[str, Any]:
        reasons = sorted({reason for reason, _ in self.outcomes})
        return {
            "letters": self.outcomes.total(),
            "sent": sum(self.outcomes[reason, Outcome.SENT] for reason in reasons),
            "models": dict(self.models),
            "reasons": {reason: {each.value: self.outcomes[reason, each] for each in Outcome} for reason in reasons},
        }


class _Copy(NamedTuple):
    letter: Letter
    models: list[str]
    headers: list[tuple[str, Any]]

    def size(self) -> int:
        return len(self.letter.message.key() or b"") + len(self.letter.message.value() or b"") + size_of(self.headers)


class Redriver:
    """One run. Every method blocks on Kafka."""

    def __init__(self, config: Config, reasons: Collection[str] = (), models: Collection[str] = ()) -> None:
        """With any reasons or models, only for those."""
        for kind, given, known in (("reason", reasons, REASONS), ("model", models, config.models)):
            if unknown := sorted(set(given).difference(known)):
                raise FatalError(f"there is no {kind} {unknown[0]!r}: choose from {', '.join(known)}")
        self.report = Report()
        self._config, self._reasons, self._models = config, reasons, dict.fromkeys(models or config.models)
        self._topics = Topics(config)
        self._partitions = self._topics.partitions()
        kafka = config.kafka
        settings = dict.fromkeys(kafka.input_topics, "input_topic") | {kafka.dead_letter_topic: "dead_letter_topic"}
        for topic, setting in settings.items():
            if topic not in self._partitions:
                raise FatalError(f"the topic {topic} does not exist: is kafka.{setting} right?")
        self._version = Catalogue(config, self._topics).read().newest
        self._limits = {topic: TopicLimits(kafka, topic, self._topics.settings(topic)) for topic in kafka.input_topics}
        decoder, traits = Decoder.of(config), self._topics.of_traits()
        self._decoders = {topic: decoder.for_models(config.models, traits=topic in traits) for topic in self._limits}
        self._readers: dict[str, SnapshotReader] = {}
        self._receipts: dict[str, str] = {}
        """For each event that has been sent, its models, with commas between them."""

    def run(self, *, dry_run: bool) -> Report:
        """Go through the letters that there are now."""
        transactions = None if dry_run else self._take_over()
        for receipt in self._read(self._config.receipts_topic):
            event, models = ((part or b"").decode(errors="replace") for part in (receipt.key(), receipt.value()))
            self._receipts[event] = models
        for batch in _batches(self._letters(), min(_BATCH, self._config.kafka.batch_size)):
            by_topic = ([letter for letter in batch if letter.topic == topic] for topic in self._limits)
            copies = [copy for letters in by_topic if letters for copy in self._copies(letters)]
            if copies and transactions:
                self._send(transactions, copies)
        return self.report

    def _take_over(self) -> Transactions:
        """Fence out any other run, and settle what a killed one left open. Only then are the receipts complete."""
        config, topic = self._config, self._config.receipts_topic
        if not self._version.number and self._topics.running_workers():
            raise FatalError("upgrade the workers first: those that run now would give each copy to every model")
        if topic not in self._partitions:
            self._topics.create(topic, 1, {"cleanup.policy": "compact"})
            self._partitions[topic] = 1
        if self._topics.settings(topic).get("cleanup.policy", "compact") != "compact":
            raise FatalError(f"set cleanup.policy=compact on the topic {topic}, or events could be learned twice")
        batch_bytes = min(limits.batch_bytes for limits in self._limits.values())
        transactions = Transactions(config.kafka, f"{config.name}.redrive", batch_bytes)
        with clients.kafka_faults():
            transactions.init_transactions()
        return transactions

    def _read(self, topic: str) -> Iterator[Message]:
        """What a topic holds now, one partition after another."""
        bounds = self._topics.watermarks(topic, range(self._partitions.get(topic, 0)), stable=True)
        with closing(PartitionReader(self._config, topic)) as reader:
            yield from reader.read_between(bounds)

    def _letters(self) -> Iterator[Letter]:
        kafka, names = self._config.kafka, (None, self._config.name)
        for letter in map(Letter.read, self._read(kafka.dead_letter_topic)):
            if letter is None or letter.topic not in kafka.input_topics or letter.deployment not in names:
                self.report.foreign += 1
            elif (not self._reasons or letter.reason in self._reasons) and self._refused_by(letter):
                yield letter

    def _refused_by(self, letter: Letter) -> list[str]:
        return [name for name in self._models if letter.models is None or name in letter.models]

    def _copies(self, letters: list[Letter]) -> Iterator[_Copy]:
        """The copies to send, for letters from one topic. They are entered in the report and the receipts."""
        topic = letters[0].topic
        decoded = self._decode(self._decoders[topic], [letter.message for letter in letters])
        accepted = {name: set(events.positions.tolist()) for name, events in decoded.events.items()}
        rejections = {rejection.position: rejection for rejection in decoded.rejections}
        for rejection in self._lacking_traits(decoded):
            accepted[rejection.models[0]].remove(rejection.position)
            first = rejections.get(rejection.position, rejection)
            rejections[rejection.position] = first._replace(models=first.models + rejection.models)
        for position, letter in enumerate(letters):
            had = self._receipts.get(letter.event, "").split(",")
            lacking = [name for name in self._refused_by(letter) if name not in had and self._needs(name, letter)]
            models = [name for name in lacking if position in accepted.get(name, ())]
            copy = _Copy(letter, models, letter.copy_headers(self._config.name, models, self._version.number))
            if lacking and (letter.truncated or (models and copy.size() > self._limits[topic].message_bytes)):
                outcome = Outcome.TOO_LARGE
            elif models:
                outcome = Outcome.SENT
                self._receipts[letter.event] = ",".join(filter(None, had + models))
                self.report.models.update(models)
                yield copy
            elif self._is_still_refused(letter, rejections.get(position), lacking):
                outcome = Outcome.STILL_REFUSED
            else:
                outcome = Outcome.SENT_BEFORE if set(had) & set(self._refused_by(letter)) else Outcome.NOT_NEEDED
            self.report.outcomes[letter.reason, outcome] += 1

    def _lacking_traits(self, decoded: Decoded) -> Iterator[Rejection]:
        """What the updaters would refuse again, by the traits that Redis has and those in earlier letters."""
        for name, events in decoded.events.items():
            if self._config.models[name].spec.options.remember:
                if name not in self._readers:
                    self._readers[name] = SnapshotReader(self._config, name, RedisStateStore(self._config))
                reader, unlearned = self._readers[name], events.rows._replace(y=np.full(len(events.positions), np.nan))
                reader.load(list(dict.fromkeys(events.ids or ())))
                for row, fault in reader.engine.apply(events.ids, unlearned).faults.items():
                    yield Rejection(int(events.positions[row]), ValueReason.MISSING_FIELD, fault, models=(name,))

    def _decode(self, decoder: Decoder, messages: list[Message]) -> Decoded:
        """Gives the registry as long as a worker would give it for a schema."""
        deadline = time.monotonic() + self._config.schema_registry.unknown_schema_wait + clients.TIMEOUT
        while True:
            try:
                return decoder.decode_messages(messages)
            except RetriableError:
                if time.monotonic() > deadline:
                    raise
                time.sleep(0.5)

    def _needs(self, model: str, letter: Letter) -> bool:
        """No model needs an event that was learned, or one that it reads for itself by a later backfill."""
        if letter.reason == Reason.PREDICTION_TOO_LARGE:
            return False
        if model not in self._version.models:
            return not self._config.models[model].backfill
        return letter.version >= self._version.backfills.get(model, 0)

    def _is_still_refused(self, letter: Letter, rejection: Rejection | None, lacking: list[str]) -> bool:
        if rejection is None or not set(lacking).intersection(rejection.models or lacking):
            return False
        if len(self.report.refusals) < _EXAMPLES:
            self.report.refusals.append(f"partition {letter.partition}, offset {letter.offset}: {rejection.detail}")
        return True

    def _send(self, transactions: Transactions, copies: list[_Copy]) -> None:
        produce = partial(clients.produce, transactions.producer)
        try:
            transactions.producer.begin_transaction()
            for letter, _, headers in copies:
                # In its own partition, an event keeps its order with the others that are redriven.
                topic, partition = letter.topic, letter.partition % self._partitions[letter.topic]
                produce(topic, letter.message.value(), key=letter.message.key(), headers=headers, partition=partition)
                produce(self._config.receipts_topic, self._receipts[letter.event].encode(), key=letter.event)
            commit = partial(transactions.producer.commit_transaction, clients.TIMEOUT)
            clients.call_with_timeout(commit, clients.TIMEOUT + 1)
        except (KafkaException, RetriableError) as error:
            # The workers cannot read past an open transaction.
            clients.call_best_effort(partial(transactions.producer.abort_transaction, 1.0))
            fenced = isinstance(error, KafkaException) and error.args[0].code() in _FENCED
            cause = "another redrive has taken over, or it was too slow" if fenced else clients.describe(error)
            raise FatalError(f"redrive stopped halfway: {cause}. It is safe to run it again.") from None


def _batches(letters: Iterable[Letter], count: int) -> Iterator[list[Letter]]:
    batch: list[Letter] = []
    size = 0
    for letter in letters:
        batch.append(letter)
        size += len(letter.message.value() or b"")
        if len(batch) == count or size > _BATCH_BYTES:
            yield batch
            batch, size = [], 0
    if batch:
        yield batch
