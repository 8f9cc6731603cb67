"""A model whose responses come later, beside the same model with its responses in its events."""

import time
from contextlib import contextmanager

import numpy as np
import psutil
from confluent_kafka import Producer

from benchmarks import workload
from benchmarks.figure import Figure
from benchmarks.latency import _percentiles
from benchmarks.rig import watch
from semastream.files.writing import as_payloads
from semastream_models.simulate.shop import shop
from tests.servers.process import wait_for

REQUESTS = 1_000_000
_BATCH = 10_000
_MODEL = shop().model | {"formula": "clicked ~ price + plan + (1 | user)"}


def throughput(rig):
    plain, late = (_backlog(rig, late=late) for late in (False, True))
    yield Figure("Requests predicted, joined and learned a second / events", late[0] / plain[0], least=0.5)
    yield Figure("CPU time per request / per event", late[1] / plain[1])


def waiting(rig):
    """No window closes, so all the requests wait."""
    with _shop(rig, late=True, window="30d", past=0) as deployment:
        trace = watch(deployment, [deployment.launch()], REQUESTS)
    ratio = trace.rate(REQUESTS // 20, REQUESTS // 5) / trace.rate(REQUESTS * 4 // 5)
    yield Figure("Time per request, ten times as many waiting", ratio, most=1.1)
    yield Figure("Memory, ten times as many waiting", trace.peak() / trace.peak(REQUESTS // 10))


def latency(rig):
    """Every request is learned by its default two seconds later."""
    model = workload.SEMA | {"passthrough": ["sent"]}
    outcome = {"topic": "silent", "match": "id", "window": "2s", "default": 0}
    late = model | {"formula": model["formula"].replace("y ~", "later ~"), "outcome": outcome}
    delays = []
    for each in (model, late):
        with rig.deployment(each) as deployment:
            deployment.serve()
            delays.append(_percentiles(deployment))
    for name, ratio in zip(("p50", "p99"), delays[1] / delays[0], strict=True):
        yield Figure(f"Latency {name} with outcomes / without", ratio, most=1.1)


def _backlog(rig, *, late):
    """Events a second, and CPU time for each, from the first prediction until all are learned."""
    with _shop(rig, late=late) as deployment:
        worker = deployment.launch()
        scored, process = (
            deployment.config.scored_topic if late else deployment.output,
            psutil.Process(worker.process.pid),
        )

        def moment_of(topic, count):
            wait_for(lambda: sum(deployment.end_offsets(topic).values()) >= count, deployment.logs, 900, pause=0.1)
            return np.array([time.monotonic(), sum(process.cpu_times()[:2])])

        started = moment_of(deployment.output, 1)
        seconds, cpu = moment_of(scored, REQUESTS) - started
    return REQUESTS / seconds, cpu / REQUESTS


@contextmanager
def _shop(rig, *, late, window="30m", past=3600):
    """A deployment with full topics, whose timestamps lie so many seconds back."""
    scenario = shop(10_000)
    with rig.deployment(_MODEL) as deployment:
        clicks, timestamp = f"{deployment.name}.clicks", int(1000 * (time.time() - past))
        if late:
            outcome = scenario.outcome | {"topic": clicks, "window": window, "grace": 0.5}
            deployment.configure(models={"model": _MODEL | {"outcome": outcome}})
        for topic in (*deployment.config.source_topics, deployment.config.scored_topic):
            deployment.create_topic(topic, deployment.config.kafka.partitions)
        producer = Producer(deployment.client | {"compression.type": "lz4"})
        for _ in range(REQUESTS // _BATCH):
            events = scenario.draw(_BATCH)
            for topic, table in zip(
                (deployment.input, clicks), scenario.split(events) if late else [events], strict=False
            ):
                for payload in as_payloads(table):
                    producer.produce(topic, payload, timestamp=timestamp)
            producer.flush()
        yield deployment
