"""From `produce` to a read_committed consumer at a steady rate, beside the bare loop. And the cost of being idle."""

import gc
import json
import threading
import time
from contextlib import closing, contextmanager

import numpy as np
import psutil
from confluent_kafka import Producer

from benchmarks import workload
from benchmarks.figure import Figure
from benchmarks.rig import BARE
from tests.servers.process import Process

RATE = 5000
_STAMPED = workload.SEMA | {"passthrough": ["sent"]}


def latency(rig):
    # The broker's JIT compiler takes half a core for a minute or two whenever the kind of load changes.
    rig.warm_up(lambda: _service(rig, seconds=60), "latency")
    bare, clean, dirty = _bare_loop(rig), _service(rig), _service(rig, invalid_every=100)
    for at, name in enumerate(("p50", "p99")):
        yield Figure(f"Latency {name}, ms", clean[at])
        yield Figure(f"Latency {name} / the bare loop's", clean[at] / bare[at], most=2)
        yield Figure(f"Latency {name} with 1% invalid events / without", dirty[at] / clean[at], most=1.15)


def backfill(rig):
    """The live model's latency while a second one learns a million earlier events."""
    with rig.deployment(_STAMPED, kafka={"start_from": "latest"}) as deployment:
        workload.fill(deployment, 1_000_000, 10_000, workload.flat)
        assert deployment.serve().stop() == 0
        deployment.configure(models={"second": workload.SEMA | {"backfill": True}})
        worker = deployment.serve()
        during = _percentiles(deployment, seconds=5, settling=0)[1]
        assert worker.metric("semastream_backfill_remaining_offsets"), "the backfill ended too soon to be measured"
    yield Figure("Latency p99 during a backfill / without", during / _service(rig)[1], most=3)


def idle(rig):
    with rig.deployment(workload.SEMA) as deployment:
        worker = psutil.Process(deployment.serve().process.pid)
        time.sleep(3)
        yield Figure("An idle worker, % of a core", worker.cpu_percent(7), most=3)


def _service(rig, **load):
    with rig.deployment(_STAMPED) as deployment:
        deployment.serve()
        return _percentiles(deployment, **load)


def _bare_loop(rig):
    with rig.deployment(workload.SEMA) as deployment:
        deployment.create_topic(deployment.input, deployment.config.kafka.partitions)
        with Process([*BARE, rig.brokers.kafka, deployment.input, deployment.output], rig.folder / "baseline.log"):
            return _percentiles(deployment)


def _percentiles(deployment, seconds=15, settling=5, invalid_every=None):
    """The p50 and the p99, in milliseconds."""
    batches = workload.batches(RATE * (seconds + settling), 10_000)
    events = [pair for ids, payloads in batches for pair in zip(ids, payloads, strict=True)]
    invalid = range(0, len(events), invalid_every) if invalid_every else ()
    for at in invalid:
        events[at] = (events[at][0], b'{"y": "invalid"}')
    producer = Producer(deployment.client | {"compression.type": "lz4", "socket.nagle.disable": True})
    sender = threading.Thread(target=_send_steadily, args=(producer, deployment.input, events, RATE))
    arrivals = []
    with closing(deployment.consumer(deployment.output)) as consumer, _collector_off():
        sender.start()
        while len(arrivals) < len(events) - len(invalid):
            messages = [consumer.poll(60), *consumer.consume(10_000, 0)]
            now = time.monotonic()
            arrivals += [(now, message.value()) for message in messages]
    sender.join()
    delays = [1000 * (now - json.loads(value)["sent"]) for now, value in arrivals[RATE * settling :]]
    return np.percentile(delays, [50, 99])


@contextmanager
def _collector_off():
    """A garbage collection in this process would stop the sender and the clock, and count as the service's delay."""
    gc.disable()
    try:
        yield
    finally:
        gc.enable()


def _send_steadily(producer, topic, events, rate):
    started = time.monotonic()
    for count, (individual, payload) in enumerate(events):
        if count % 10 == 0:
            time.sleep(max(started + count / rate - time.monotonic(), 0))
            producer.poll(0)
        producer.produce(topic, b'{"sent":%.6f,%b' % (time.monotonic(), payload[1:]), individual)
    producer.flush()
