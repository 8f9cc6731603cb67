"""The measures that are not a run through a full topic."""

import gc
import json
import subprocess
import threading
import time
from contextlib import closing, contextmanager

import numpy as np
import psutil
from confluent_kafka import Producer

from benchmarks import workload
from benchmarks.rig import PEER
from semastream.cli.state import stored_engines
from semastream_models import Learner
from semastream_models.simulate import condition


def kernel_rate(events=1_000_000, individuals=10_000):
    """Events per second from a cold start, with parameter updates and sweeps. The rows are made beforehand."""
    scenario = condition("B", individuals)
    Learner(**scenario.model).learn(scenario.draw(100))
    learner = Learner(**scenario.model)
    ids, rows = learner.rows(scenario.draw(events))
    started = time.perf_counter()
    for start in range(0, events, 10_000):
        part = slice(start, start + 10_000)
        learner.update(ids[part], rows.take(part))
    return events / (time.perf_counter() - started)


def river_rate(folder, events=200_000, individuals=10_000):
    file = folder / "river.jsonl"
    file.write_bytes(
        b"\n".join(payload for _, payloads in workload.batches(events, individuals) for payload in payloads)
    )
    return float(subprocess.run([*PEER, file], capture_output=True, check=True).stdout)


def latency_and_idle(rig, rate=5000, seconds=30, warm_up=5):
    """The p50 and p99 in milliseconds from produce to a read_committed consumer, and then the idle share of a core."""
    events = [
        pair
        for ids, payloads in workload.batches(rate * (seconds + warm_up), 10_000)
        for pair in zip(ids, payloads, strict=True)
    ]
    with rig.deployment(workload.SEMA | {"passthrough": ["sent"]}) as deployment:
        worker = psutil.Process(deployment.serve().process.pid)
        producer = Producer(deployment.client | {"compression.type": "lz4", "socket.nagle.disable": True})
        sender = threading.Thread(target=_send_steadily, args=(producer, deployment.input, events, rate))
        arrivals = []
        with closing(deployment.consumer(deployment.output)) as consumer, _collector_off():
            sender.start()
            while len(arrivals) < len(events):
                messages = [consumer.poll(60), *consumer.consume(10_000, 0)]
                now = time.monotonic()
                arrivals += [(now, message.value()) for message in messages]
        sender.join()
        delays = [1000 * (now - json.loads(value)["sent"]) for now, value in arrivals[rate * warm_up :]]
        time.sleep(5)
        worker.cpu_percent()
        time.sleep(10)
        return *np.percentile(delays, [50, 99]), worker.cpu_percent()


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


def refit_seconds(deployment):
    """What `summary --refit ml` does after its imports: read Redis, and fit. The first round only loads the code."""
    for _ in range(2):
        started = time.perf_counter()
        for engine in stored_engines(deployment.config, "ml").values():
            engine.report(engine.refit("ml"))
    return time.perf_counter() - started
