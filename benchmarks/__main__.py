"""`make bench`: every speed target, measured side by side in one run, as medians."""

import argparse
import os
import sys
import tempfile
from collections import defaultdict
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
import psutil

from benchmarks import measures
from benchmarks.rig import BARE, PEER, Rig, mean_absolute_error
from benchmarks.workload import MODELS, SEMA
from tests.servers.brokers import Brokers
from tests.servers.kafka import Kafka
from tests.servers.redis import Redis


def measure(rig, rounds):
    """The median of each figure. Every round runs every contender, so that a slow spell hits them all."""
    figures = defaultdict(list)

    def note(**values):
        for name, value in values.items():
            figures[name].append(value)
        print(*(f"{name} {value:,.6g}" for name, value in values.items()), sep=", ", file=sys.stderr, flush=True)

    def bytes_each(deployment):
        return rig.redis.info("memory")["used_memory"] / deployment.summary()["models"]["model"]["individuals"]

    # The broker's JIT compiler takes half a core for a minute or two whenever the kind of load changes.
    measures.latency_and_idle(rig, seconds=90)
    for _ in range(rounds):
        note(**dict(zip(("p50", "p99", "idle"), measures.latency_and_idle(rig), strict=True)))
    usual, short, small = rig.topic(1_000_000, 10_000), rig.topic(200_000, 10_000), rig.topic(50_000, 1000)
    crowd, throng = rig.topic(3_000_000, 1_000_000), rig.topic(1_500_000, 10_000_000)
    rig.baseline(BARE, usual)
    rig.service(SEMA, usual)
    for _ in range(rounds):
        note(bare=rig.baseline(BARE, usual)[0].rate())
        for kind, model in MODELS.items():
            trace, _ = rig.service(model, usual)
            note(**{kind: trace.rate(), f"{kind}_cpu": trace.cpu_per_event()})
        note(three_cpu=rig.service(SEMA, usual, workers=3)[0].cpu_per_event())
        trace, error = rig.baseline(PEER, short, after=mean_absolute_error)
        note(peer=trace.rate(), peer_error=error, error=rig.service(SEMA, short, after=mean_absolute_error)[1])
        note(kernel=measures.kernel_rate(), river=measures.river_rate(rig.folder))
        trace, size = rig.service(SEMA, crowd, after=bytes_each)
        note(crowd=trace.rate(), memory=trace.peak(), record=size, early_memory=trace.peak(300_000))
        note(early=trace.rate(150_000, 300_000), late=trace.rate(1_500_000), middle=trace.rate(150_000, 1_500_000))
        trace, _ = rig.service(SEMA, throng)
        note(throng=trace.rate(150_000), throng_memory=trace.peak())
        note(refit=rig.service(SEMA, small, after=measures.refit_seconds)[1])
    return argparse.Namespace(**{name: float(np.median(values)) for name, values in figures.items()})


def rows(m):
    """Each measure, its result, its target, and whether that is met."""

    def ratio(measure, rate, other, name, target):
        return (
            measure,
            f"{rate:,.0f}/s, {rate / other:.2f} × {name} ({other:,.0f}/s)",
            f"≥ {target} ×",
            rate >= target * other,
        )

    def flat(measure, before, after):
        return (
            measure,
            f"{1e6 / before:.1f} µs, then {1e6 / after:.1f} µs",
            "within 20%",
            abs(before / after - 1) <= 0.2,
        )

    yield ratio("`sema` end to end", m.sema, m.bare, "the bare loop", 0.4)
    yield ratio("`sema` end to end", m.sema, m.peer, "the peer", 8)
    yield "Mean absolute error", f"{m.error:.2f}, the peer {m.peer_error:.2f}", "lower", m.error < m.peer_error
    yield ratio("`sema` kernel alone", m.kernel, m.river, "River", 25)
    for kind in ("ofmlr", "shrinkage", "logistic"):
        yield ratio(f"`{kind}` end to end", getattr(m, kind), m.bare, "the bare loop", 0.4)
    yield ratio("1,000,000 individuals", m.crowd, m.sema, "the rate for 10,000", 0.35)
    yield "Its peak memory", f"{m.memory:.0f} MB", "< 600 MB", m.memory < 600
    yield flat("Time per event, ten times the events", m.early, m.late)
    yield flat("Time per event, ten times the individuals", m.middle, m.throng)
    peaks = m.early_memory, m.memory, m.throng_memory
    yield (
        "Peak memory: at first, ten times the events, and the individuals",
        "{:.0f}, {:.0f}, {:.0f} MB".format(*peaks),
        "within 20%",
        max(peaks) <= 1.2 * min(peaks),
    )
    yield "Redis memory per individual", f"{m.record:,.0f} bytes", "≤ 1,700", m.record <= 1700
    yield "Latency at 5,000 events/s, p50", f"{m.p50:.0f} ms", "≤ 40 ms", m.p50 <= 40
    yield "Latency at 5,000 events/s, p99", f"{m.p99:.0f} ms", "≤ 100 ms", m.p99 <= 100
    yield "Idle worker", f"{m.idle:.1f}% of a core", "< 3%", m.idle < 3
    yield "Refit of 50,000 rows from Redis", f"{m.refit:.2f} s", "< 1 s", m.refit < 1


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    rounds = parser.parse_args().rounds
    before = psutil.cpu_times()
    with tempfile.TemporaryDirectory() as name, Kafka(Path(name)) as kafka, Redis(Path(name)) as redis:
        medians = measure(Rig(Path(name), Brokers(kafka.address, redis.url), redis.client), rounds)
    table = list(rows(medians))
    print("| Measure | Result | Target | Met |\n| --- | --- | --- | --- |")
    for measure_, result, target, met in table:
        print(f"| {measure_} | {result} | {target} | {'yes' if met else '**no**'} |")
    print(
        f"\nCPU time per event: {1e6 * medians.sema_cpu:.1f} µs with one worker, "
        f"{1e6 * medians.three_cpu:.1f} µs with three."
    )
    spent = dict(zip(before._fields, np.subtract(psutil.cpu_times(), before), strict=True))
    print(f"The host withheld {spent.get('steal', 0) / sum(spent.values()):.1%} of the processors' time.")
    return not all(met for *_, met in table)


if __name__ == "__main__":
    sys.exit(main())
