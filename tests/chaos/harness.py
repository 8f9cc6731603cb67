"""A seeded run: steady load, one fault after another, and the checker at the end."""

import math
import random
import time
from contextlib import ExitStack, contextmanager
from typing import NamedTuple

from semastream.codec.offset_metadata import JoinMetadata
from semastream.kafka.topics import Topics
from tests.chaos.checker import Problems, check
from tests.chaos.diagnosis import diagnose
from tests.chaos.faults.changes import RollingChanges
from tests.chaos.faults.kafka import OneBrokerFaults, ThreeBrokerFaults
from tests.chaos.faults.operator import OperatorFaults
from tests.chaos.faults.redis import LossyProxy, RedisClusterFaults, RedisNodeFaults
from tests.chaos.faults.workers import WorkerFaults
from tests.chaos.fleet import Fleet
from tests.chaos.history import History
from tests.chaos.load import LARGEST_PREDICTION, MODELS, Load, late_model
from tests.servers.brokers import Brokers
from tests.servers.deployment import QUICK, Deployment
from tests.servers.kafka_cluster import KafkaCluster
from tests.servers.process import wait_for
from tests.servers.redis import Cluster, Redis

INDIVIDUALS = 1500
# The cache holds under half of the individuals, so that records go to Redis and come back all the time.
_STATE = {"shards": 4, "cache_size": 600, "snapshot_interval": 1}

# Rebuilding a wiped Redis replays the whole run, and a roll takes as long as ten other faults.
_FIRST_ROUND_ONLY = ("Redis wiped", "roll:")


class Result(NamedTuple):
    problems: Problems
    refit_gap: float
    faults: int
    events: int


def run(folder, kafka, *, seed, faults, rate=150, redis_cluster=False, only=None, minutes=math.inf):
    """Inject so many faults, in shuffled rounds of the whole menu or of `only` these, for at most so long."""
    chance, three_brokers = random.Random(seed), isinstance(kafka, KafkaCluster)
    replicas = 3 if three_brokers else 1
    with ExitStack() as stack:
        if redis_cluster:
            redis_faults, redis = RedisClusterFaults, [stack.enter_context(Cluster(folder, replicas=True))]
        else:
            node = stack.enter_context(Redis(folder))
            redis_faults, redis = RedisNodeFaults, [node, stack.enter_context(LossyProxy(node.port))]
        deployment = stack.enter_context(_deployment(folder, kafka, redis[-1].url, replicas))
        fleet, history = Fleet(deployment, chance), History(deployment.settings["models"])
        fleet.add().await_ready(600)
        with Load(deployment, seed, rate, INDIVIDUALS) as load:
            kafka_faults = (ThreeBrokerFaults if three_brokers else OneBrokerFaults)(fleet, kafka)
            kinds = [WorkerFaults(fleet), redis_faults(fleet, *redis), kafka_faults]
            kinds += [OperatorFaults(fleet, load, history), RollingChanges(fleet, load, history)]
            menu = {name: fault for kind in kinds for name, fault in kind.menu().items()}
            # On three brokers, theirs come three times as often as the rest.
            names = only or [*menu, *(2 * list(kafka_faults.menu()) if three_brokers else ())]
            fleet.await_progress()
            deadline = time.monotonic() + 60 * minutes
            for count, name in enumerate(_rounds(names, chance), start=1):
                fleet.linger()
                with _reported(f"{time.strftime('%X')} {count:4} {name:46}", deployment):
                    menu[name]()
                    fleet.await_progress()
                if count == faults or time.monotonic() > deadline:
                    break
        _settle(deployment)
        _check_replication(deployment, replicas)
        fleet.scale_to(0)
        return Result(*check(deployment, history), count, load.sent)


def _deployment(folder, kafka, redis_url, replicas):
    """On three brokers, the workers go through the proxies and keep their default timeouts."""
    own = {"bootstrap_servers": kafka.proxied} if isinstance(kafka, KafkaCluster) else {"client": QUICK}
    sections = {"kafka": own | {"batch_wait": 0.2}, "state": _STATE, "redis": {"timeout": 2}}
    deployment = Deployment(folder, Brokers(kafka.address, redis_url), MODELS, **sections)
    deployment.configure(models={"late": late_model(deployment)})
    for topic in deployment.config.source_topics:
        deployment.create_topic(topic, 4, replicas)
    deployment.create_topic(deployment.output, 4, replicas, **{"max.message.bytes": str(LARGEST_PREDICTION)})
    return deployment


def _settle(deployment):
    """Wait until every window has closed, and every outcome has been claimed or has got its dead letter."""
    ((topic, join),) = deployment.config.joins.items()
    topics = Topics(deployment.config)
    deployment.drain(600)

    def settled():
        logs = (join.router_group, topic), (join.joiner_group, join.request_log)
        if not all(deployment._through(*each) for each in logs):
            return False
        commits = topics.group_commits(*logs[1], list(ends := deployment.end_offsets(join.outcome_log)))
        return all(JoinMetadata.decode(commits[at].metadata).first_outcome >= end for at, end in ends.items())

    wait_for(settled, deployment.logs, 600, pause=1)
    deployment.drain(600)


def _check_replication(deployment, replicas):
    """The topics that the workers created must follow the input's, whatever the brokers' default."""
    topics = deployment.admin.list_topics(timeout=30).topics
    assert {len(topics[name].partitions[0].replicas) for name in deployment.config.topics} == {replicas}


def _rounds(names, chance):
    while True:
        yield from chance.sample(names, len(names))
        names = [name for name in names if not name.startswith(_FIRST_ROUND_ONLY)] or names


@contextmanager
def _reported(heading, deployment):
    print(heading, end=" ", flush=True)
    started = time.monotonic()
    try:
        yield
    except TimeoutError:
        print("stalled")
        diagnose(deployment)
        raise
    print(f"publishing after {time.monotonic() - started:4.1f} s", flush=True)
