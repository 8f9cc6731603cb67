"""`make chaos`: three seeded runs of faults under load, each followed by the checker."""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import argparse
import math
import shutil
import sys
import tempfile
from functools import partial
from pathlib import Path

from tests.chaos.harness import run
from tests.servers.kafka import Kafka
from tests.servers.kafka_cluster import KafkaCluster
from tests.servers.process import interrupt_once

# For each run: its brokers, whether Redis is a Cluster, and its number of faults.
RUNS = {
    "one-broker": (partial(Kafka, light=True), False, 120),
    "redis-cluster": (partial(Kafka, light=True), True, 80),
    "three-brokers": (partial(KafkaCluster, settings={"default.replication.factor": 1}), False, 100),
}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--run", choices=RUNS, action="append", help="by default, all")
parser.add_argument("--seed", type=int, default=1, help="of the first run. Each of the others takes the next.")
parser.add_argument("--faults", type=int, help="in each run")
parser.add_argument("--only", action="append", metavar="FAULT", help="by the name that a run prints")
parser.add_argument("--rate", type=int, default=150, help="events a second")
parser.add_argument("--minutes", type=float, default=math.inf, help="after which a run injects no more faults")
arguments = parser.parse_args()

interrupt_once()
root, failed = Path(tempfile.mkdtemp(prefix="semastream-chaos-")), False
print(f"Logs are in {root}, and stay there if a run fails.")
for seed, name in enumerate(arguments.run or RUNS, start=arguments.seed):
    brokers, redis_cluster, faults = RUNS[name]
    options = {"faults": arguments.faults or faults, "redis_cluster": redis_cluster, "seed": seed}
    options |= {"rate": arguments.rate, "only": arguments.only, "minutes": arguments.minutes}
    (folder := root / name).mkdir()
    with brokers(folder) as kafka:
        problems, gap, faults, events = run(folder, kafka, **options)
    verdict = dict(problems) or "every invariant held"
    print(f"{name}, seed {seed}: {faults} faults, {events:,} events, refits within {gap:.1e}: {verdict}", flush=True)
    failed |= bool(problems)
if not failed:
    shutil.rmtree(root)
sys.exit(failed)
