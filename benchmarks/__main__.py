"""`make bench`: every speed target as a ratio within one run. Name some measures to run only those."""

import argparse
import os
import sys
import tempfile
from collections import defaultdict
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
import psutil

from benchmarks import decoding, files, grouping, latency, lookups, outcomes, populations, throughput
from benchmarks.rig import Rig
from tests.servers.brokers import Brokers
from tests.servers.kafka import Kafka
from tests.servers.redis import Redis

# Each measure gives one round's figures. A round runs all its contenders, so that a slow spell hits them all.
MEASURES = {
    "latency": latency.latency,
    "backfill": latency.backfill,
    "idle": latency.idle,
    "kinds": throughput.kinds,
    "floor": throughput.floor,
    "families": throughput.families,
    "drift": throughput.drift,
    "features": throughput.features,
    "formats": throughput.formats,
    "release": throughput.release,
    "lookups": lookups.lookups,
    "outcomes": outcomes.throughput,
    "outcomes-waiting": outcomes.waiting,
    "outcomes-latency": outcomes.latency,
    "peer": throughput.peer,
    "workers": throughput.workers,
    "decoding": decoding.measure,
    "files": files.large_files,
    "first-start": files.first_start,
    "individuals": populations.individuals,
    "narrow": populations.narrow,
    "churn": populations.churn,
    "crossed": populations.crossed,
    "crossed-refit": grouping.refit,
    "crossed-memory": grouping.memory,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("measures", nargs="*", metavar="MEASURE", help=", ".join(MEASURES))
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args()
    if unknown := set(arguments.measures) - MEASURES.keys():
        parser.error(f"there is no measure {unknown.pop()}: choose from {', '.join(MEASURES)}")
    before, rounds = psutil.cpu_times(), defaultdict(list)
    with tempfile.TemporaryDirectory() as name, Kafka(Path(name)) as kafka, Redis(Path(name)) as redis:
        rig = Rig(Path(name), Brokers(kafka.address, redis.url), redis.client)
        for measure in arguments.measures or MEASURES:
            for _ in range(arguments.rounds):
                for figure in MEASURES[measure](rig):
                    rounds[figure.name].append(figure)
                    print(f"{figure.name}: {figure.value:,.4g}", file=sys.stderr, flush=True)
    missed = show(rounds)
    spent = dict(zip(before._fields, np.subtract(psutil.cpu_times(), before), strict=True))
    print(f"\nThe host withheld {spent.get('steal', 0) / sum(spent.values()):.1%} of the processors' time.")
    return missed


def show(rounds):
    """Print each figure's median and range. Returns whether any target was missed."""
    print("| Measure | Median | Range over rounds | Target |\n| --- | --- | --- | --- |")
    missed = False
    for name, figures in rounds.items():
        low, median, high = np.percentile([each.value for each in figures], [0, 50, 100])
        target, met = figures[0].judge(median)
        missed |= not met
        print(f"| {name} | {text(median)} | {text(low)} to {text(high)} | {target}{'' if met else ', **missed**'} |")
    return missed


def text(value):
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


if __name__ == "__main__":
    sys.exit(main())
