"""How long a prediction and a ranking take over HTTP: on an idle worker, and beside a steady stream."""

import json
import threading
import time
from contextlib import closing, contextmanager
from http.client import HTTPConnection

import numpy as np
from confluent_kafka import Producer

from benchmarks.figure import Figure
from tests.servers.process import wait_for

MODEL = {"kind": "logistic", "formula": "clicked ~ price + (1 | user) + (1 | item)"}
USERS, ITEMS, EVENTS, RATE, CALLS, FLOODERS = 5000, 500, 20_000, 5000, 200, 16
_CANDIDATES = [{"item": f"i{item}", "price": 1 + item % 7 / 4} for item in range(ITEMS)]


def lookups(rig):
    with rig.deployment(MODEL) as deployment:
        worker = deployment.serve()
        deployment.produce(_events(EVENTS))
        wait_for(lambda: json.loads(worker.get("/models/model")[1])["n"] == EVENTS, "a snapshot")
        yield from _figures(worker.port, "idle")
        with _stream(deployment):
            yield from _figures(worker.port, f"beside {RATE:,} events a second")
            with _flood(worker.port):
                time.sleep(5)
                probes = [_timed(worker.port, None, "/healthz") for _ in range(50)]
                yield Figure("A health check in a flood of rankings, p99 ms", np.percentile(probes, 99), most=1000)
                yield Figure(
                    "The router's lag after that flood",
                    worker.metric("semastream_lag_offsets", stage="router"),
                    most=RATE,
                )
                yield Figure(
                    "The updater's lag after that flood",
                    worker.metric("semastream_lag_offsets", stage="updater"),
                    most=RATE,
                )


def _figures(port, load):
    """The kinds of call take turns, so that a slow spell hits them all."""
    times = {name: [] for name in ("new", "kept", "none", "thompson")}
    with closing(HTTPConnection("127.0.0.1", port)) as kept:
        for user in range(CALLS):
            event = json.dumps({"user": f"u{user}", **_CANDIDATES[user]})
            times["new"].append(_timed(port, None, "/models/model/predict", event))
            times["kept"].append(_timed(port, kept, "/models/model/predict", event))
            for explore in ("none", "thompson"):
                times[explore].append(_timed(port, kept, "/models/model/rank", _ranking(user, explore)))
    median = {name: np.median(own) for name, own in times.items()}
    for name, call in {"kept": "A prediction", "none": "Ranking 500", "thompson": "Ranking 500 by Thompson"}.items():
        yield Figure(f"{call}, {load}, p50 ms", median[name])
        yield Figure(f"{call}, {load}, p99 ms", np.percentile(times[name], 99))
        if name != "kept":
            yield Figure(f"{call} / a prediction, {load}", median[name] / median["kept"], most=4)
    yield Figure(f"A kept-alive prediction / one on a new connection, {load}", median["kept"] / median["new"], most=1)


def _ranking(user, explore):
    return json.dumps({"context": {"user": f"u{user}"}, "candidates": _CANDIDATES, "top": 10, "explore": explore})


def _timed(port, kept, path, body=None, statuses=(200,)):
    connection, started = kept or HTTPConnection("127.0.0.1", port), time.perf_counter()
    connection.request("POST" if body else "GET", path, body and body.encode())
    reply = connection.getresponse()
    text, took = reply.read(), time.perf_counter() - started
    assert reply.status in statuses, text
    if kept is None:
        connection.close()
    return 1000 * took


def _events(count):
    random = np.random.default_rng(0)
    users, items = random.integers(USERS, size=count), random.integers(ITEMS, size=count)
    log_odds = -2.5 + random.normal(0, 0.8, USERS)[users] + random.normal(0, 0.7, ITEMS)[items]
    clicks = (random.logistic(size=count) < log_odds).tolist()
    rows = zip(users, items, clicks, strict=True)
    return [json.dumps({"user": f"u{user}", "clicked": click, **_CANDIDATES[item]}) for user, item, click in rows]


@contextmanager
def _running(work, threads=1):
    stop = threading.Event()
    running = [threading.Thread(target=work, args=(stop,)) for _ in range(threads)]
    for thread in running:
        thread.start()
    try:
        yield
    finally:
        stop.set()
        for thread in running:
            thread.join()


def _stream(deployment):
    producer, events = Producer(deployment.client), _events(EVENTS)

    def send(stop):
        started, sent = time.monotonic(), 0
        while not stop.wait(max(started + sent / RATE - time.monotonic(), 0)):
            for event in events[sent % EVENTS :][:50]:
                producer.produce(deployment.input, event)
            sent += 50
            producer.poll(0)
        producer.flush()

    return _running(send)


def _flood(port):
    body = _ranking(0, "thompson")

    def call(stop):
        with closing(HTTPConnection("127.0.0.1", port)) as kept:
            while not stop.is_set():
                _timed(port, kept, "/models/model/rank", body, (200, 503))

    return _running(call, FLOODERS)
