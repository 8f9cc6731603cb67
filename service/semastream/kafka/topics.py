"""The deployment's topics and groups, as an administrator sees them. Every method blocks on Kafka."""

import logging
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Future
from contextlib import contextmanager
from functools import cached_property
from itertools import combinations
from typing import Any, NamedTuple

from confluent_kafka import (
    Consumer,
    IsolationLevel,
    KafkaError,
    KafkaException,
    TopicCollection,
    TopicPartition,
)
from confluent_kafka.admin import ClusterMetadata, ConfigResource, NewTopic, OffsetSpec  # type: ignore[attr-defined]

from semastream.config import Config
from semastream.errors import FatalError, RetriableError
from semastream.kafka import clients
from semastream.kafka.clients import TIMEOUT, BrokerError, answer, call_with_timeout, describe, kafka_faults

log = logging.getLogger(__name__)

_NO_ID = "A" * 22  # what brokers before Kafka 2.8 give
_EARLIEST, _LATEST = OffsetSpec.earliest(), OffsetSpec.latest()  # type: ignore[no-untyped-call]
# librdkafka does not repeat a request for a group's offsets when the coordinator moves, so each one gets little time.
_OFFSET_FETCH_TIMEOUT = 3.0
_ASK_AGAIN = (
    *(KafkaError.NOT_COORDINATOR, KafkaError.COORDINATOR_LOAD_IN_PROGRESS, KafkaError.COORDINATOR_NOT_AVAILABLE),
    *(KafkaError.UNSTABLE_OFFSET_COMMIT, KafkaError._WAIT_COORD, KafkaError._TRANSPORT, KafkaError._TIMED_OUT),
)
_SETTING_REFUSED = (KafkaError.INVALID_CONFIG, KafkaError.POLICY_VIOLATION, KafkaError.INVALID_REQUEST)


class TopicDescription(NamedTuple):
    id: str
    """Changes when the topic is deleted and created again. Empty if the cluster has no topic ids."""
    partitions: int
    replicas: int
    in_sync: int
    """The replicas, and those that are in sync, of the partition that has fewest."""
    operations: frozenset[str] | None = None
    """What the ACLs allow this client, if that was asked and the cluster says."""


class Topics:
    def __init__(self, config: Config) -> None:
        self._config = config
        self._last_error = "no answer"
        self._admin = clients.admin(config.kafka, error_cb=self._record_error)
        self._offset_readers: dict[str, Consumer] = {}
        """For each group, a consumer that no thread is using."""

    def _record_error(self, error: KafkaError) -> None:
        if error.code() != KafkaError._ALL_BROKERS_DOWN:
            self._last_error = error.str()

    def _metadata(self) -> ClusterMetadata:
        kafka = self._config.kafka
        try:
            return self._admin.list_topics(timeout=kafka.connect_timeout)
        except KafkaException:
            self._admin.poll(0)
            raise BrokerError(
                f"cannot reach Kafka at kafka.bootstrap_servers = {kafka.bootstrap_servers!r}: {self._last_error}"
            ) from None

    @cached_property
    def _has_controller(self) -> bool:
        """The demo's embedded broker has none, so it describes nothing."""
        metadata = self._metadata()
        return metadata.controller_id in metadata.brokers

    def brokers(self) -> set[int] | None:
        """The ids of the brokers that the controller holds to be alive, or None if no broker says at once."""
        try:
            return set(self._admin.list_topics(self._config.models_topic, timeout=1.0).brokers)
        except KafkaException:
            return None

    def partitions(self) -> dict[str, int]:
        """The partition count of every topic. Raises BrokerError if Kafka is out of reach."""
        return {name: len(topic.partitions) for name, topic in self._metadata().topics.items()}

    def describe(
        self, names: Iterable[str], *, operations: bool = False, timeout: float = TIMEOUT
    ) -> dict[str, TopicDescription]:
        """Those of the topics that exist."""
        if not self._has_controller:
            counts = self.partitions()
            return {name: TopicDescription("", counts[name], 1, 1) for name in names if name in counts}
        replies = self._admin.describe_topics(
            TopicCollection(list(names)), request_timeout=timeout, include_authorized_operations=operations
        )
        with kafka_faults():
            return {name: found for name, reply in replies.items() if (found := _description(name, reply))}

    def settings(self, topic: str) -> dict[str, str]:
        """The topic's settings, or none if the cluster will not say."""
        return self._settings(ConfigResource(ConfigResource.Type.TOPIC, topic))

    def broker_settings(self) -> dict[str, str]:
        """The settings of one of the brokers, or none if the cluster will not say."""
        return self._settings(ConfigResource(ConfigResource.Type.BROKER, str(self._metadata().controller_id)))

    def _settings(self, resource: ConfigResource) -> dict[str, str]:
        if not self._has_controller:
            return {}
        # The broker that is asked may have just died. New metadata names another.
        for timeout in (0.5, 1.0, TIMEOUT / 2):
            try:
                found = answer(self._admin.describe_configs([resource], request_timeout=timeout)[resource])
            except KafkaException as error:
                if error.args[0].code() not in (KafkaError._TIMED_OUT, KafkaError._TRANSPORT):
                    break
                self.brokers()
            else:
                return {key: entry.value for key, entry in found.items() if entry.value is not None}
        return {}

    def wanted(self) -> dict[str, tuple[int, dict[str, str]]]:
        """The partition count and settings with which each topic is created, the inputs first."""
        config, kafka = self._config, self._config.kafka
        roomy, seconds = {"max.message.bytes": str(clients.MAX_MESSAGE_BYTES)}, 3600 * config.state.retention_hours
        wanted: dict[str, tuple[int, dict[str, str]]] = {
            **{name: (kafka.partitions, {}) for name in (*config.source_topics, kafka.output_topic)},
            kafka.dead_letter_topic: (1, roomy),
            config.shard_topic: (config.state.shards, _kept_for(seconds)),
            config.models_topic: (1, {"cleanup.policy": "compact"}),
        }
        for join in config.joins.values():
            wanted[config.scored_topic] = kafka.partitions, roomy
            for name in (join.request_log, join.outcome_log):
                wanted[name] = config.state.shards, _kept_for(seconds + 2 * join.window) | roomy
        return wanted

    def create_missing(self, *, input_only: bool = False) -> None:
        """Create the topics that do not exist. Workers may race: the broker lets one win."""
        existing, sources = self.partitions(), self._config.source_topics
        for name, (partitions, settings) in self.wanted().items():
            if name not in existing and (name in sources or not input_only):
                self.create(name, partitions, settings)
                if name in sources:
                    setting = "outcome.topic" if name in self._config.joins else "kafka.input_topic"
                    log.warning("the input topic %s did not exist, and was created. Is %s right?", name, setting)

    def delete(self, name: str) -> None:
        """Delete a topic, and wait until it is gone."""
        with kafka_faults():
            answer(self._admin.delete_topics([name], request_timeout=TIMEOUT)[name])
        _await(lambda: name not in self.partitions(), f"Kafka has deleted the topic {name}, but still lists it")

    def create(self, name: str, partitions: int, settings: Mapping[str, str], *, dry_run: bool = False) -> None:
        """Create a topic that is as durable as the input, with as many of the settings as the cluster allows."""
        replicas, inherited = self._replication()
        settings, refusal = {**inherited, **settings}, ""
        for keys in (keys for count in range(len(settings), -1, -1) for keys in combinations(settings, count)):
            topic = NewTopic(name, partitions, replicas, config={key: settings[key] for key in keys})
            try:
                answer(self._admin.create_topics([topic], request_timeout=TIMEOUT, validate_only=dry_run)[name])
            except KafkaException as error:
                if (code := error.args[0].code()) in _SETTING_REFUSED and keys:
                    refusal = refusal or describe(error)
                    continue
                if code != KafkaError.TOPIC_ALREADY_EXISTS:
                    raise FatalError(f"cannot create the topic {name}: {describe(error)}") from None
            if refusal:
                dropped = ", ".join(key for key in settings if key not in keys)
                log.warning("the topic %s goes without %s, which the cluster refuses: %s", name, dropped, refusal)
            break
        if not dry_run:
            unlisted = f"Kafka has created the topic {name}, but does not list it"
            _await(lambda: self.partitions().get(name) and self.describe([name]), unlisted)

    def _replication(self) -> tuple[int, dict[str, str]]:
        """The config's replication factor, or else the input's with its minimum ISR, or else the broker's."""
        kafka = self._config.kafka
        if kafka.replication_factor is not None:
            return kafka.replication_factor, {}
        for name, found in self.describe(kafka.input_topics[:1]).items():
            minimum = min(int(self.settings(name).get("min.insync.replicas", 1)), found.replicas)
            return found.replicas, {"min.insync.replicas": str(minimum)} if minimum > 1 else {}
        return -1, {}

    def of_traits(self) -> list[str]:
        """The inputs that hold traits: those that are compacted, beside one that is not, if a model remembers any."""
        inputs = self._config.kafka.input_topics
        compacted = [
            name for name in inputs if inputs[1:] and "compact" in self.settings(name).get("cleanup.policy", "")
        ]
        remembering = any(model.spec.options.remember for model in self._config.models.values())
        return compacted if remembering and len(compacted) < len(inputs) else []

    def partitions_of(self, topic: str) -> range:
        if (found := self.describe([topic]).get(topic)) is None:
            raise RetriableError(f"the topic {topic} does not exist")
        return range(found.partitions)

    def watermarks(self, topic: str, partitions: Sequence[int], *, stable: bool = False) -> dict[int, tuple[int, int]]:
        """Each partition's first offset, and the one after its last. With `stable`, before any open transaction."""
        # A topic that was just created gets a moment to settle.
        deadline = time.monotonic() + TIMEOUT / 2
        while True:
            try:
                lows = self._offsets(topic, partitions, _EARLIEST, stable=stable)
                highs = self._offsets(topic, partitions, _LATEST, stable=stable)
            except BrokerError:
                if time.monotonic() > deadline:
                    raise
                time.sleep(0.1)
            else:
                return {partition: (lows[partition], highs[partition]) for partition in partitions}

    def offsets_at(self, topic: str, moment: float) -> dict[int, int]:
        """In each partition, the first offset with a timestamp from this moment on, or else the end."""
        held = self.watermarks(topic, self.partitions_of(topic), stable=True)
        with self.reader(self._config.name) as reader:
            wanted = [TopicPartition(topic, partition, max(int(1000 * moment), 0)) for partition in held]
            found = reader.offsets_for_times(wanted, TIMEOUT)
        return {each.partition: each.offset if each.offset >= 0 else held[each.partition][1] for each in found}

    def _offsets(self, topic: str, partitions: Sequence[int], which: OffsetSpec, *, stable: bool) -> dict[int, int]:
        if not partitions:
            return {}
        replies = self._admin.list_offsets(
            {TopicPartition(topic, partition): which for partition in partitions},
            isolation_level=IsolationLevel.READ_COMMITTED if stable else IsolationLevel.READ_UNCOMMITTED,
            request_timeout=TIMEOUT / 2,
        )
        with kafka_faults():
            offsets = {each.partition: answer(reply).offset for each, reply in replies.items()}
        if min(offsets.values()) < 0:  # librdkafka's answer for a partition whose leader has just gone
            raise BrokerError(f"a leader of the topic {topic} does not answer")
        return offsets

    def group_offsets(self, group: str, topic: str, partitions: Sequence[int]) -> dict[int, int]:
        """A group's offsets, where it has any. Unlike `committed`, this does not wait for open transactions."""
        return {partition: each.offset for partition, each in self.group_commits(group, topic, partitions).items()}

    def group_commits(self, group: str, topic: str, partitions: Sequence[int]) -> dict[int, TopicPartition]:
        """The same with their metadata."""
        # The admin client's own call for this can abort the process when a coordinator fails, so a consumer asks.
        reader = self._offset_readers.pop(group, None)
        if reader is None:
            reader = clients.consumer(self._config.kafka, group, {"isolation.level": "read_uncommitted"})
        try:
            with kafka_faults():
                reader.poll(0)  # or its notices would pile up
                found = committed(reader, topic, partitions)
        except BrokerError:
            clients.spawn(reader.close)
            raise
        if self._offset_readers.setdefault(group, reader) is not reader:
            clients.spawn(reader.close)
        return found

    def running_workers(self) -> int:
        group, deadline = self._config.updater_group, time.monotonic() + TIMEOUT
        while True:
            try:
                with kafka_faults():
                    reply = self._admin.describe_consumer_groups([group], request_timeout=TIMEOUT)[group]
                    return len(answer(reply).members)
            except BrokerError as error:
                # A new cluster gets its coordinators when it is first asked for one.
                if error.code not in _ASK_AGAIN or time.monotonic() > deadline:
                    raise
                time.sleep(0.1)

    @contextmanager
    def reader(self, group: str) -> Iterator[Consumer]:
        """A consumer that sees a group's offsets without joining it."""
        reader = clients.consumer(self._config.kafka, group)
        try:
            with kafka_faults():
                yield reader
        finally:
            call_with_timeout(reader.close, TIMEOUT)


def _kept_for(seconds: float) -> dict[str, str]:
    return {"cleanup.policy": "delete", "retention.ms": str(int(1000 * seconds)), "retention.bytes": "-1"}


def _await(condition: Callable[[], object], failure: str) -> None:
    deadline = time.monotonic() + TIMEOUT
    while not condition():
        if time.monotonic() > deadline:
            raise RetriableError(failure)
        time.sleep(0.05)


def _description(name: str, reply: Future[Any]) -> TopicDescription | None:
    try:
        topic = answer(reply)
    except KafkaException as error:
        if error.args[0].code() == KafkaError.TOPIC_AUTHORIZATION_FAILED:
            raise BrokerError(f"the ACLs do not allow Describe on the topic {name}", error.args[0]) from None
        if error.args[0].code() != KafkaError.UNKNOWN_TOPIC_OR_PART:
            raise
        return None
    allowed = topic.authorized_operations
    return TopicDescription(
        id="" if str(topic.topic_id) == _NO_ID else str(topic.topic_id),
        partitions=len(topic.partitions),
        replicas=min((len(each.replicas) for each in topic.partitions), default=0),
        in_sync=min((len(each.isr) for each in topic.partitions), default=0),
        operations=frozenset(each.name for each in allowed) if allowed else None,
    )


def watermarks(reader: Consumer, topic: str, partition: int) -> tuple[int, int]:
    """A partition's first offset, and the first that an open transaction keeps the reader from."""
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
    wanted, deadline = [TopicPartition(topic, partition) for partition in partitions], time.monotonic() + 3 * TIMEOUT
    while wanted:
        try:
            offsets = reader.committed(wanted, timeout=_OFFSET_FETCH_TIMEOUT)
            if failed := [each.error for each in offsets if each.error]:
                raise KafkaException(failed[0])
            return {each.partition: each for each in offsets if each.offset >= 0}
        except KafkaException as error:
            if error.args[0].code() not in _ASK_AGAIN or time.monotonic() > deadline:
                raise
            time.sleep(0.1)
    return {}
