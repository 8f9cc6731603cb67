"""The bytes that a deployment keeps in Kafka and Redis: copying them out, and putting them back under another name."""

import struct
import zlib
from contextlib import closing
from itertools import groupby

import redis
from confluent_kafka import Consumer, Producer, TopicPartition

from tests.release.scenario import NAME
from tests.servers.process import wait_for

ENVELOPE_BYTES = 5


def _redis(deployment):
    return closing(redis.Redis.from_url(deployment.settings["redis"]["url"]))


def _renamed(stored, deployment):
    return stored.replace(NAME.encode(), deployment.name.encode())


def copy_redis(deployment):
    with _redis(deployment) as client:
        return {key: client.hgetall(key) for key in sorted(client.scan_iter(f"{deployment.name}:*", _type="hash"))}


def fill_redis(deployment, hashes):
    with _redis(deployment) as client:
        for key, fields in hashes.items():
            mapping = {_renamed(field, deployment): value for field, value in fields.items()}
            client.hset(_renamed(key, deployment), mapping=mapping)


def copy_topic(deployment, topic):
    """Each partition's messages as (offset, key, value), and its end offset."""
    messages = list(deployment.read(topic))
    with closing(deployment.consumer(topic)) as consumer:
        ends = {each.partition: consumer.get_watermark_offsets(each, 30)[1] for each in consumer.assignment()}
    return [
        ([(each.offset(), each.key(), each.value()) for each in messages if each.partition() == partition], end)
        for partition, end in sorted(ends.items())
    ]


def fill_topic(deployment, topic, partitions, **settings):
    """Create a topic with every message at its old offset. Transactions put their markers where there were gaps."""
    deployment.create_topic(topic, len(partitions), **settings)
    plain = Producer(deployment.client | {"enable.idempotence": True})
    transactional = Producer(deployment.client | {"transactional.id": f"{topic}.filler"})
    transactional.init_transactions(60)

    def send(producer, partition, messages):
        for _, key, value in messages:
            producer.produce(topic, _renamed_packet(value, deployment), key, partition)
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


def _renamed_packet(value, deployment):
    """A packet names its input topic. No other message holds the name."""
    return in_envelope(_renamed(value[ENVELOPE_BYTES:], deployment)) if NAME.encode() in value else value


def in_envelope(body):
    """Behind the format number 1 and a CRC-32."""
    return struct.pack("<BI", 1, zlib.crc32(body)) + body


def copy_offsets(deployment, group, topic):
    """Each partition's committed offset and its metadata."""
    with closing(Consumer(deployment.client | {"group.id": group})) as consumer:
        numbers = sorted(consumer.list_topics(topic, timeout=30).topics[topic].partitions)
        found = consumer.committed([TopicPartition(topic, number) for number in numbers], timeout=30)
    return [(each.offset, each.metadata or "") for each in found]


def fill_offsets(deployment, group, topic, offsets):
    with closing(Consumer(deployment.client | {"group.id": group})) as consumer:
        partitions = [TopicPartition(topic, number, *each) for number, each in enumerate(offsets)]
        consumer.commit(offsets=partitions, asynchronous=False)
