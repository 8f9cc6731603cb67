"""A short seeded run of the fault harness, and proof that its checker can fail."""

import itertools
import json

import pytest
from confluent_kafka import Producer, TopicPartition

from semastream.codec.envelope import decode_envelope, encode_envelope
from semastream.codec.packets import Packet
from semastream.store.redis_store import RedisStateStore
from tests.chaos.checker import check
from tests.chaos.harness import run
from tests.chaos.load import MODELS, events
from tests.conftest import required
from tests.servers.kafka import Kafka

SINGLE_NODE = [
    *(
        f"kill -9 after: {step}"
        for step in (
            "router sent packets",
            "router sent offsets",
            "updater produced",
            "joiner produced",
            "snapshot of one shard written",
        )
    ),
    *("broker restart", "Redis out of memory", "Redis rolled back", "Redis reply lost"),
    *("a model fails", "a burst", "input topic recreated", "roll: a level appended"),
]
CLUSTER = ["Cluster failover", "Cluster slot migration", "worker frozen and thawed"]


@pytest.fixture(scope="module")
def own_kafka(tmp_path_factory):
    with required(), Kafka(tmp_path_factory.mktemp("kafka"), light=True) as kafka:
        yield kafka


@pytest.mark.parametrize("faults", [SINGLE_NODE, CLUSTER], ids=["single node", "cluster"])
def test_every_invariant_holds_under_faults(tmp_path, own_kafka, faults):
    problems, *_ = run(tmp_path, own_kafka, seed=7, faults=len(faults), redis_cluster=faults is CLUSTER, only=faults)
    assert not problems


def test_the_checker_catches_a_planted_double_count_and_a_planted_loss(deploy):
    deployment = deploy({name: MODELS[name] for name in ("linear", "rates")})
    worker = deployment.serve()
    deployment.produce(itertools.islice(events(0, 100), 1000), key="id")
    deployment.drain()
    assert worker.stop() == 0
    assert not check(deployment)[0]

    # Deliver the last packet of a shard again, under other streams, so that it is not recognised.
    message = [each for each in deployment.read(deployment.config.shard_topic) if b"linear" in each.value()[:20]][-1]
    packet = decode_envelope(message.value(), Packet)
    packet.source_ids = {partition: stream + 1 for partition, stream in packet.source_ids.items()}
    producer = Producer(deployment.client)
    producer.produce(message.topic(), encode_envelope(packet), partition=message.partition())
    producer.flush()
    worker = deployment.serve()
    deployment.drain()
    assert worker.stop() == 0
    assert check(deployment)[0].keys() >= {
        "a prediction is doubled",
        "a record has the wrong count",
        "the refit differs from a replay's",
    }

    for topic in (deployment.output, deployment.dead):
        # Deleting one copy of a prediction that was doubled above would lose nothing.
        first = next(each for each in deployment.read(topic) if json.loads(each.value()).get("model") != "linear")
        (deletion,) = deployment.admin.delete_records(
            [TopicPartition(topic, first.partition(), first.offset() + 1)]
        ).values()
        deletion.result()
    store = RedisStateStore(deployment.config)
    store.client.hdel(store.key("rates", 0), next(iter(store.scan("rates", 0, 0, 1000)[1])))
    assert check(deployment)[0].keys() >= {
        "a prediction is lost",
        "a dead letter is lost",
        "a shard's sums disagree with its records",
    }
