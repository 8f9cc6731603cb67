"""`make chaos`: faults on a single Redis and then on a Cluster, each under load and each followed by the checker."""

import argparse
import shutil
import sys
import tempfile
from pathlib import Path

from tests.chaos.harness import run
from tests.servers.kafka import Kafka

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--seed", type=int, default=1)
parser.add_argument("--faults", type=int, default=104)
parser.add_argument("--events", type=int, default=1_000_000, help="at least so many in all")
arguments = parser.parse_args()

folder, failed = Path(tempfile.mkdtemp(prefix="semastream-chaos-")), False
print(f"Logs are in {folder}, and stay there if the run fails.")
with Kafka(folder) as kafka:
    for cluster, share in ((False, 0.8), (True, 0.2)):
        faults, events = round(share * arguments.faults), round(share * arguments.events)
        problems, gap, sent = run(
            folder, kafka, seed=arguments.seed, faults=faults, events=events, rate=1500, cluster=cluster
        )
        verdict = dict(problems) or "every invariant held"
        where = "Redis Cluster" if cluster else "One Redis node"
        print(f"{where}: {faults} faults, {sent:,} events, refit within {gap:.1e}: {verdict}")
        failed |= bool(problems)
if not failed:
    shutil.rmtree(folder)
sys.exit(failed)
