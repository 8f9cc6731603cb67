"""The deployment's topics and groups, as an administrator sees them. Every method blocks on Kafka."""

import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

from confluent_kafka import OFFSET_BEGINNING, Consumer, KafkaError, KafkaException, TopicPartition
from confluent_kafka.admin import ConfigResource, NewTopic  # type: ignore[attr-defined]

from semastream.codec.envelope import UnreadableError, decode_envelope, encode_envelope
from semastream.config import Config
from semastream.errors import FatalError, RetriableError
from semastream.kafka import clients
from semastream.kafka.clients import TIMEOUT, answer, call_with_timeout, describe, kafka_faults
from semastream.kafka.sender import Sender

DEFAULT_MESSAGE_BYTES = 1_000_000


class Topics:
    def __init__(self, config: Config) -> None:
        self._config = config
        self._last_error = "no answer"
        self._admin = clients.admin(config.kafka, error_cb=self._note)

    def _note(self, error: KafkaError) -> None:
        if error.code() != KafkaError._ALL_BROKERS_DOWN:
            self._last_error = error.str()

    def partitions(self) -> dict[str, int]:
        """The partition count of every topic. Raises RetriableError if Kafka is out of reach."""
        kafka = self._config.kafka
        try:
            topics = self._admin.list_topics(timeout=kafka.connect_timeout).topics
        except KafkaException:
            self._admin.poll(0)
            raise RetriableError(
                f"cannot reach Kafka at kafka.bootstrap_servers = {kafka.bootstrap_servers!r}: {self._last_error}"
            ) from None
        return {name: len(topic.partitions) for name, topic in topics.items()}

    def create_missing(self, *, input_only: bool = False) -> None:
        """Create the topics that do not exist. Workers may race: the broker lets one win."""
        config, kafka = self._config, self._config.kafka
        retention = {"retention.ms": str(int(config.state.retention_hours * 3_600_000)), "retention.bytes": "-1"}
        wanted = {
            kafka.input_topic: (kafka.partitions, {}),
            kafka.output_topic: (kafka.partitions, {}),
            kafka.dead_letter_topic: (1, {"max.message.bytes": str(clients.MAX_MESSAGE_BYTES)}),
            config.shard_topic: (config.state.shards, {"cleanup.policy": "delete", **retention}),
            config.models_topic: (1, {"cleanup.policy": "compact"}),
        }
        needed = {kafka.input_topic} if input_only else set(wanted)
        for name in sorted(needed - self.partitions().keys()):
            topic = NewTopic(name, wanted[name][0], kafka.replication_factor or -1, config=wanted[name][1])
            try:
                answer(self._admin.create_topics([topic], request_timeout=TIMEOUT)[name])
            except KafkaException as error:
                if error.args[0].code() != KafkaError.TOPIC_ALREADY_EXISTS:
                    raise FatalError(f"cannot create the topic {name}: {describe(error)}") from None
        deadline = time.monotonic() + TIMEOUT
        while not all(map((counts := self.partitions()).get, needed)):
            if time.monotonic() > deadline:
                raise RetriableError("Kafka has created the topics, but does not list them")
            time.sleep(0.05)
        if not input_only:
            self.check_shard_count(counts)

    def check_shard_count(self, partitions: dict[str, int]) -> None:
        topic, shards = self._config.shard_topic, self._config.state.shards
        if partitions.get(topic, shards) != shards:
            raise FatalError(
                f"state.shards is {shards}, but the topic {topic} has {partitions[topic]} partitions. "
                "The count is fixed for the life of a deployment: put it back, or choose a new `name`."
            )

    def message_limit(self, topic: str) -> int | None:
        """The topic's max.message.bytes, or None if the broker will not say."""
        resource = ConfigResource(ConfigResource.Type.TOPIC, topic)
        try:
            settings = answer(self._admin.describe_configs([resource], request_timeout=1.0)[resource])
        except KafkaException:
            return None
        return int(settings["max.message.bytes"].value) if "max.message.bytes" in settings else None

    def running_workers(self) -> int:
        group = self._config.updater_group
        with kafka_faults():
            return len(answer(self._admin.describe_consumer_groups([group], request_timeout=TIMEOUT)[group]).members)

    @contextmanager
    def reader(self, group: str) -> Iterator[Consumer]:
        """A consumer that sees a group's offsets without joining it."""
        reader = clients.consumer(self._config.kafka, group)
        try:
            with kafka_faults():
                yield reader
        finally:
            call_with_timeout(reader.close, TIMEOUT)

    def model_start_offsets(self, models: Iterable[str]) -> dict[str, list[int]]:
        """For every model there has been, where in the shard topic its events begin. New models are born now.

        It is kept in Kafka, because it is what tells a new model from one whose state Redis has lost.
        """
        with self.reader(self._config.updater_group) as reader:
            # The ends are read first. So whichever worker's birth stands, it lies before the model's first event.
            ends = self._shard_ends(reader)
            model_start_offsets = self._read_start_offsets(reader)
        return model_start_offsets | self._write_start_offsets(
            {name: ends for name in models if name not in model_start_offsets}
        )

    def restart_model(self, model: str) -> None:
        """Disown a model's events so far."""
        with self.reader(self._config.updater_group) as reader:
            self._write_start_offsets({model: self._shard_ends(reader)})

    def _shard_ends(self, reader: Consumer) -> list[int]:
        return [watermarks(reader, self._config.shard_topic, shard)[1] for shard in range(self._config.state.shards)]

    def _read_start_offsets(self, reader: Consumer) -> dict[str, list[int]]:
        topic = self._config.models_topic
        model_start_offsets: dict[str, list[int]] = {}
        reader.assign([TopicPartition(topic, 0, OFFSET_BEGINNING)])
        while (message := reader.poll(TIMEOUT)) is not None:
            if (error := message.error()) is not None:
                if error.code() == KafkaError._PARTITION_EOF:
                    return model_start_offsets
                raise KafkaException(error)
            try:
                model_start_offsets[(message.key() or b"").decode()] = decode_envelope(
                    message.value() or b"", list[int]
                )
            except UnreadableError as error:
                raise FatalError(f"offset {message.offset()} of the topic {topic} {error}") from None
        raise RetriableError(f"Kafka does not deliver the topic {topic}")

    def _write_start_offsets(self, model_start_offsets: dict[str, list[int]]) -> dict[str, list[int]]:
        if model_start_offsets:
            sender = Sender(self._config)
            for model, offsets in model_start_offsets.items():
                sender.send(self._config.models_topic, encode_envelope(offsets), key=model, partition=0)
            sender.finish()
        return model_start_offsets


def watermarks(reader: Consumer, topic: str, partition: int) -> tuple[int, int]:
    """A partition's first offset, and the one after its last. A topic that was just created gets a moment to settle."""
    deadline = time.monotonic() + TIMEOUT
    while True:
        try:
            low, high = reader.get_watermark_offsets(TopicPartition(topic, partition), timeout=TIMEOUT)
        except KafkaException:
            if time.monotonic() > deadline:
                raise
            time.sleep(0.1)
        else:
            return low, high


def committed(reader: Consumer, topic: str, partitions: Sequence[int]) -> dict[int, TopicPartition]:
    """The group's offsets, where it has any. Waits for open transactions that hold some."""
    if not partitions:
        return {}
    offsets = reader.committed([TopicPartition(topic, partition) for partition in partitions], timeout=3 * TIMEOUT)
    if failed := [each.error for each in offsets if each.error]:
        raise KafkaException(failed[0])
    return {each.partition: each for each in offsets if each.offset >= 0}
