"""What a worker makes sure of before it joins its groups. `check` tries the same."""

import logging
import time
from collections.abc import Callable

from confluent_kafka import TopicPartition

from semastream.codec.catalogue import CatalogueEntries
from semastream.codec.offset_metadata import OffsetMetadata
from semastream.config import Config
from semastream.errors import FatalError
from semastream.kafka import clients
from semastream.kafka.topic_watch import missing_topic
from semastream.kafka.topics import Topics, committed
from semastream.kafka.transactions import Transactions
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
    for group, topic in ((config.name, config.kafka.input_topic), (config.updater_group, config.shard_topic)):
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
    topic = config.kafka.input_topic
    if topic in entries.input_topic_ids and not topics.describe([topic]):
        raise FatalError(missing_topic(config, topic))


def starts_at_end(config: Config, topics: Topics, entries: CatalogueEntries, *, has_learned: bool) -> bool:
    """Whether the group has no offsets and must skip what the input holds. Raises if a person must decide that.

    Kafka drops the offsets of a group that stays empty for a week, and those in a topic that is deleted.
    """
    topic, start_from = config.kafka.input_topic, config.kafka.start_from
    if start_from == "earliest" or (start_from is None and not has_learned):
        return False
    for found in topics.describe([topic]).values():
        recreated = (entries.input_topic_ids.get(topic) or found.id) != found.id
        with topics.reader(config.name) as reader:
            if recreated or committed(reader, topic, range(found.partitions)):
                return False
    if start_from is None:
        raise FatalError(
            f"the models have state, but the group {config.name} has no offsets for {topic}: they expired, or the "
            'topic is new. Set kafka.start_from to "earliest" to learn all it holds, or to "latest" to skip that.'
        )
    return True


def skip_to_end(config: Config, topics: Topics, version: int) -> None:
    """Commit the input's ends for the group. Models that are added after `version` get their backfills."""
    topic = config.kafka.input_topic
    found = topics.describe([topic])[topic]
    ends = [
        TopicPartition(topic, partition, end, OffsetMetadata(topic_id=found.id, version=version).encode(end))
        for partition, (_, end) in topics.watermarks(topic, range(found.partitions), stable=True).items()
    ]
    with topics.reader(config.name) as reader:
        reader.commit(offsets=ends, asynchronous=False)
