"""A model whose responses come later, beside the same model with its responses in its events."""

import json
import time
from contextlib import contextmanager

from confluent_kafka import Producer

from benchmarks import workload
from benchmarks.figure import Figure
from benchmarks.latency import _percentiles
from benchmarks.rig import watch
from semastream.files.writing import as_payloads
from semastream_models.simulate.shop import shop

REQUESTS = 1_000_000
_BATCH = 10_000
_MODEL = shop().model | {"formula": "clicked ~ price + plan + (1 | user)"}


def outcomes(rig):
    plain, late = _backlog(rig, late=False), _backlog(rig, late=True)
    yield Figure(
        "With outcomes, requests labelled and learned a second / events without", late[0] / plain[0], least=0.5
    )
    yield Figure("The shop, predicted over observed", late[1], least=0.98, most=1.02)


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
    """Requests a second, from the first prediction to the last label, and predicted over observed."""
    with _shop(rig, late=late) as deployment:
        worker, started = deployment.launch(), None
        published = "semastream_scored_total"
        while (done := worker.metric(published)) < REQUESTS:
            assert worker.running, worker.output
            started = started or (worker.metric("semastream_predictions_total") and time.monotonic())
            time.sleep(0.25)
        rate = done / (time.monotonic() - started)
        scored = [json.loads(each.value()) for each in deployment.read(deployment.config.scored_topic)] if late else []
    return rate, late and sum(each["predicted"] for each in scored) / sum(each["observed"] for each in scored)


@contextmanager
def _shop(rig, *, late, window="30m", past=3600):
    """A deployment with full topics, whose timestamps lie so many seconds back."""
    scenario = shop(10_000)
    with rig.deployment(_MODEL) as deployment:
        clicks, timestamp = f"{deployment.name}.clicks", int(1000 * (time.time() - past))
        if late:
            outcome = scenario.outcome | {"topic": clicks, "window": window, "grace": 0.5}
            deployment.configure(models={"model": _MODEL | {"outcome": outcome}})
        for topic in deployment.config.source_topics:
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
