"""What a worker makes sure of before it joins its groups. `check` tries the same."""

import logging
import time
from collections.abc import Callable, Mapping
from functools import partial

from confluent_kafka import KafkaError, TopicPartition

from semastream.codec.catalogue import CatalogueEntries
from semastream.codec.offset_metadata import OffsetMetadata
from semastream.config import Config
from semastream.errors import FatalError
from semastream.kafka import clients
from semastream.kafka.partition_reader import PartitionReader
from semastream.kafka.topic_watch import missing_topic
from semastream.kafka.topics import Topics, committed
from semastream.kafka.transactions import Transactions
from semastream.outcomes.labels import LabelRule
from semastream.pipeline.frontier import first_unread
from semastream_models import ModelError

log = logging.getLogger(__name__)

_PATIENCE = 60.0


def require_resolved(config: Config) -> None:
    """A stream has no data to look ahead at, so each formula must state its constants and levels."""
    for name, model in config.models.items():
        try:
            model.spec.require_resolved()
        except ModelError as error:
            raise FatalError(f"models.{name}: {error}") from None
        if model.outcome is not None:
            LabelRule(name, model, config.limits)


def patiently(action: Callable[[], None]) -> None:
    """Repeat an action through Kafka's passing faults, since a roll of the workers may meet a restart of a broker."""
    deadline = time.monotonic() + _PATIENCE
    while True:
        try:
            return action()
        except clients.BrokerError as fault:
            if fault.denied or time.monotonic() > deadline:
                raise
            log.warning("%s. Trying again.", fault)
            time.sleep(1.0)


def try_clients(config: Config, topics: Topics) -> None:
    """Raise unless the cluster accepts a worker's transactions, its groups and its session timeout."""
    with clients.kafka_faults():
        Transactions(config.kafka, f"{config.name}.check").init_transactions()
    groups = {config.name: config.kafka.input_topics[0], config.updater_group: config.shard_topic}
    for join in config.joins.values():
        groups |= {join.router_group: join.topic, join.joiner_group: join.request_log}
    for group, topic in groups.items():
        try:
            with topics.reader(group) as reader:
                committed(reader, topic, [0])
        except clients.BrokerError as error:
            raise clients.BrokerError(f"cannot read the offsets of the group {group}: {error}", error.error) from None
    own = config.kafka.client.get("session.timeout.ms")
    timeout, broker = int(own.get_secret_value()) if own else clients.SESSION_TIMEOUT_MS, topics.broker_settings()
    least, most = (int(broker.get(f"group.{end}.session.timeout.ms", timeout)) for end in ("min", "max"))
    if not least <= timeout <= most:
        raise FatalError(f"the brokers allow a session.timeout.ms from {least} to {most}: set one in kafka.client")


def require_input(config: Config, topics: Topics, entries: CatalogueEntries) -> None:
    """An input topic that was deleted is for its owner to create again."""
    for topic in config.source_topics:
        if topic in entries.input_topic_ids and not topics.describe([topic]):
            raise FatalError(missing_topic(config, topic))


def starts_at_end(config: Config, topics: Topics, entries: CatalogueEntries, *, has_learned: bool) -> list[str]:
    """The inputs in which the group has no offsets, and must skip what they hold. Raises if a person must decide that.

    Kafka drops the offsets of a group that stays empty for a week, and those in a topic that is deleted.
    """
    inputs, start_from = config.kafka.input_topics, config.kafka.start_from
    if start_from == "earliest" or (start_from is None and not has_learned):
        return []
    found = topics.describe(inputs)
    recreated = {topic for topic, own in found.items() if (entries.input_topic_ids.get(topic) or own.id) != own.id}
    # All that a topic of traits holds is current.
    known = {*recreated, *topics.of_traits(), *(topic for topic in found if _has_offsets(topics, config.name, topic))}
    unread = [topic for topic in inputs if topic not in known]
    # A topic that joins others has never been read, so none of its events can be learned twice.
    doubtful = [topic for topic in unread if topic in entries.input_topic_ids or len(unread) == len(inputs)]
    if start_from is None and doubtful:
        raise FatalError(
            f"the models have state, but the group {config.name} has no offsets for {doubtful[0]}: they expired, or "
            'the topic is new. Set kafka.start_from to "earliest" to learn all it holds, or to "latest" to skip that.'
        )
    return unread if start_from else []


def skip_to_end(config: Config, topics: Topics, topic: str, version: int) -> None:
    """Commit an input's ends for the group. Models that are added after `version` get their backfills."""
    held = topics.watermarks(topic, topics.partitions_of(topic), stable=True)
    ends = {partition: end for partition, (_, end) in held.items()}
    if not _set_offsets(topics, config.name, topic, ends, version) and not _has_offsets(topics, config.name, topic):
        raise FatalError(f'kafka.start_from = "latest" can skip what {topic} holds only while no worker runs')


def skip_old_outcomes(config: Config, topics: Topics) -> None:
    """A model that joins a running deployment has no use for the outcomes of the requests that came before it."""
    inputs = config.kafka.input_topics
    for topic, join in config.joins.items():
        group = join.router_group
        if not _has_offsets(topics, group, topic) and any(_has_offsets(topics, config.name, each) for each in inputs):
            earliest = min(first_unread(topics, config.name, inputs, partial(PartitionReader, config)), time.time())
            _set_offsets(topics, group, topic, topics.offsets_at(topic, earliest - join.window), 0)


def _has_offsets(topics: Topics, group: str, topic: str) -> bool:
    with topics.reader(group) as reader:
        return bool(committed(reader, topic, topics.partitions_of(topic)))


def _set_offsets(topics: Topics, group: str, topic: str, offsets: Mapping[int, int], version: int) -> bool:
    """Returns False if the group has members, who alone may commit."""
    topic_id = topics.describe([topic])[topic].id
    commits = [
        TopicPartition(topic, partition, offset, OffsetMetadata(topic_id=topic_id, version=version).encode(offset))
        for partition, offset in offsets.items()
    ]
    try:
        with topics.reader(group) as reader:
            reader.commit(offsets=commits, asynchronous=False)
    except clients.BrokerError as error:
        if error.code != KafkaError.UNKNOWN_MEMBER_ID:
            raise
        return False
    return True
