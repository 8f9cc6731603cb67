"""How long predictions stop when the broker that coordinates the workers is killed."""

import itertools
import json
import threading
import time
from collections import defaultdict
from contextlib import closing

import pytest
from confluent_kafka import Producer

from tests.chaos.load import MODELS, events
from tests.conftest import required
from tests.servers.brokers import Brokers
from tests.servers.deployment import Deployment
from tests.servers.kafka_cluster import KafkaCluster
from tests.servers.process import wait_for


class Traffic(threading.Thread):
    """A plain producer and a read_committed consumer, which note when each of their partitions last moved."""

    def __init__(self, deployment):
        super().__init__(daemon=True)
        self.deployment, self.finishing = deployment, threading.Event()
        self.acknowledged, self.predicted = defaultdict(list), defaultdict(list)

    def run(self):
        producer, stream = Producer(self.deployment.client | {"enable.idempotence": True}), events(0, 200)
        with closing(self.deployment.consumer(self.deployment.output)) as consumer:
            while not self.finishing.wait(0.05):
                for event in itertools.islice(stream, 5):
                    producer.produce(self.deployment.input, json.dumps(event), event["id"], on_delivery=self._delivered)
                producer.poll(0)
                for message in consumer.consume(10_000, 0):
                    if message.error() is None:
                        self.predicted[message.partition()].append(time.monotonic())

    def _delivered(self, error, message):
        if error is None:
            self.acknowledged[message.partition()].append(time.monotonic())

    def flows_since(self, moment):
        return len(self.predicted) == 4 and all(times[-1] > moment for times in list(self.predicted.values()))


def resumed_after(arrivals, killed):
    """Seconds from the kill to the end of the last pause of over two seconds, in any partition."""
    pairs = itertools.chain.from_iterable(map(itertools.pairwise, list(arrivals.values())))
    return max((after - killed for before, after in pairs if after - before > 2 and after > killed), default=0.0)


@pytest.mark.slow
@pytest.mark.timeout(900)
def test_predictions_resume_within_five_seconds_of_a_plain_producer(tmp_path, own_redis):
    with required():
        cluster = KafkaCluster(tmp_path)
    servers, delays = Brokers(cluster.address, own_redis.url), []
    with cluster, Deployment(tmp_path, servers, {"linear": MODELS["linear"]}) as deployment:
        deployment.serve()
        (traffic := Traffic(deployment)).start()
        for group in (f"{deployment.name}.updater", deployment.name, f"{deployment.name}.updater"):
            settled = time.monotonic() + 5
            wait_for(lambda since=settled: traffic.flows_since(since), deployment.logs, 120)
            broker = cluster.brokers[cluster.coordinator(group)]
            broker.kill()
            killed = time.monotonic()
            wait_for(lambda since=killed + 35: traffic.flows_since(since), deployment.logs, 180)
            plain, ours = (resumed_after(each, killed) for each in (traffic.acknowledged, traffic.predicted))
            print(f"{time.strftime('%X')} the producer resumed after {plain:.1f} s, and predictions after {ours:.1f} s")
            delays.append(ours - plain)
            broker.start()
            cluster.await_healthy()
            cluster.elect_preferred_leaders()
        traffic.finishing.set()
        traffic.join()
    assert max(delays) < 5
