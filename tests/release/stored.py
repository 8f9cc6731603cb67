"""The bytes that a deployment keeps in Kafka and Redis: copying them out, and putting them back under another name."""

import struct
import zlib
from contextlib import closing
from itertools import groupby

import redis
from confluent_kafka import Consumer, Producer, TopicCollection, TopicPartition

from tests.release.scenario import NAME
from tests.servers.process import wait_for

ENVELOPE_BYTES = 5


def _redis(deployment):
    return closing(redis.Redis.from_url(deployment.settings["redis"]["url"]))


def _renamed(stored, names):
    for old, new in names.items():
        stored = stored.replace(old.encode(), new.encode())
    return stored


def copy_redis(deployment):
    with _redis(deployment) as client:
        return {key: client.hgetall(key) for key in sorted(client.scan_iter(f"{deployment.name}:*", _type="hash"))}


def fill_redis(deployment, hashes):
    names = {NAME: deployment.name}
    with _redis(deployment) as client:
        for key, fields in hashes.items():
            mapping = {_renamed(field, names): value for field, value in fields.items()}
            client.hset(_renamed(key, names), mapping=mapping)


def copy_topic(deployment, topic):
    """Each partition's messages as (offset, key, value), and its end offset."""
    messages = list(deployment.read(topic))
    with closing(deployment.consumer(topic)) as consumer:
        ends = {each.partition: consumer.get_watermark_offsets(each, 30)[1] for each in consumer.assignment()}
    return [
        ([(each.offset(), each.key(), each.value()) for each in messages if each.partition() == partition], end)
        for partition, end in sorted(ends.items())
    ]


def topic_ids(deployment):
    """Of the input and the shard topic, which the catalogue and the router's offsets name."""
    topics = [deployment.input, f"{deployment.name}.shards"]
    found = deployment.admin.describe_topics(TopicCollection(topics))
    return [str(found[topic].result().topic_id) for topic in topics]


def fill_kafka(deployment, state):
    """Put back the topics and the groups' offsets, under this deployment's name and its topics' ids."""
    name = deployment.name
    topics = {
        "input topic": (deployment.input, {}),
        "shard topic": (f"{name}.shards", {"retention.bytes": "-1"}),
        "models topic": (f"{name}.models", {"cleanup.policy": "compact"}),
    }
    for which, (topic, settings) in topics.items():
        deployment.create_topic(topic, len(state[which]), **settings)
    names = {NAME: name} | dict(zip(state.get("topic ids", ()), topic_ids(deployment), strict=False))
    for which, (topic, _) in topics.items():
        _fill_topic(deployment, topic, state[which], names)
    fill_offsets(deployment, name, deployment.input, state["router offsets"], names)
    fill_offsets(deployment, f"{name}.updater", f"{name}.shards", state["updater offsets"], names)


def _fill_topic(deployment, topic, partitions, names):
    """Put every message at its old offset. Transactions put their markers where there were gaps."""
    plain = Producer(deployment.client | {"enable.idempotence": True})
    transactional = Producer(deployment.client | {"transactional.id": f"{topic}.filler"})
    transactional.init_transactions(60)

    def send(producer, partition, messages):
        for _, key, value in messages:
            producer.produce(topic, _renamed_envelope(value, names), key and _renamed(key, names), partition)
        assert producer.flush(60) == 0

    with closing(deployment.consumer(topic, **{"isolation.level": "read_uncommitted"})) as consumer:
        for partition, (messages, end) in enumerate(partitions):
            for _, numbered in groupby(enumerate(messages), lambda each: each[1][0] - each[0]):
                run = [message for _, message in numbered]
                if (after := run[-1][0] + 1) == end:
                    send(plain, partition, run)
                else:
                    transactional.begin_transaction()
                    send(transactional, partition, run)
                    transactional.commit_transaction(60)
                    _await_end(consumer, TopicPartition(topic, partition), after + 1)
            _await_end(consumer, TopicPartition(topic, partition), end)


def _await_end(consumer, partition, end):
    wait_for(lambda: consumer.get_watermark_offsets(partition, 30)[1] == end, f"{partition} to end at {end}")


def _renamed_envelope(value, names):
    """No message but those in envelopes holds any of the names."""
    body = _renamed(value[ENVELOPE_BYTES:], names)
    return value if value.endswith(body) else in_envelope(body, value[0])


def in_envelope(body, version=1):
    """Behind the format number and a CRC-32."""
    return struct.pack("<BI", version, zlib.crc32(body)) + body


def copy_offsets(deployment, group, topic):
    """Each partition's committed offset and its metadata."""
    with closing(Consumer(deployment.client | {"group.id": group})) as consumer:
        numbers = sorted(consumer.list_topics(topic, timeout=30).topics[topic].partitions)
        found = consumer.committed([TopicPartition(topic, number) for number in numbers], timeout=30)
    return [(each.offset, each.metadata or "") for each in found]


def fill_offsets(deployment, group, topic, offsets, names):
    with closing(Consumer(deployment.client | {"group.id": group})) as consumer:
        partitions = [
            TopicPartition(topic, number, offset, _renamed(text.encode(), names).decode())
            for number, (offset, text) in enumerate(offsets)
        ]
        consumer.commit(offsets=partitions, asynchronous=False)
