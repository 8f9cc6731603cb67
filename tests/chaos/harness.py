"""A seeded run: steady load, one fault after another, and the checker at the end."""

import itertools
import random
import time
from contextlib import ExitStack

from tests.chaos.checker import check
from tests.chaos.faults import ClusterFaults, SingleNodeFaults
from tests.chaos.load import MODELS, Load
from tests.chaos.proxy import LossyProxy
from tests.servers.brokers import Brokers
from tests.servers.deployment import QUICK, Deployment
from tests.servers.redis import Cluster, Redis


def run(folder, kafka, *, seed, faults, events, rate, cluster, only=None):
    """Inject so many faults, shuffled, from the whole menu or `only` these. Returns the checker's findings."""
    with ExitStack() as stack:
        if cluster:
            kind, servers = ClusterFaults, [stack.enter_context(Cluster(folder, replicas=True))]
        else:
            redis = stack.enter_context(Redis(folder))
            kind, servers = SingleNodeFaults, [redis, stack.enter_context(LossyProxy(redis.port))]
        # The cache holds under half of the individuals, so that records go to Redis and come back all the time.
        state = {"cache_size": 2000, "snapshot_interval": 0.5}
        brokers = Brokers(kafka.address, servers[-1].url)
        deployment = stack.enter_context(
            Deployment(folder, brokers, MODELS, kafka={"client": QUICK}, state=state, redis={"timeout": 2})
        )
        injector = kind(deployment, chance := random.Random(seed), kafka, *servers)
        injector.workers[0].await_ready()
        load = Load(deployment, seed, events, rate, individuals=5000)
        load.start()
        try:
            menu = injector.menu()
            names = list(only or menu)
            rounds = (chance.sample(names, len(names)) for _ in itertools.count())
            for count, name in enumerate(itertools.islice(itertools.chain.from_iterable(rounds), faults), start=1):
                injector.await_progress()
                injector.linger()
                started = time.monotonic()
                menu[name]()
                injector.await_progress()
                print(
                    f"{count:4} {name:46} publishing after {time.monotonic() - started:4.1f} s, {load.sent:,} events",
                    flush=True,
                )
        finally:
            load.finish()
        deployment.drain(600)
        injector.retire(injector.workers[0])
        return (*check(deployment), load.sent)
