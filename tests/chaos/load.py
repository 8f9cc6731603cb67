"""The events of a chaos run, and the models that learn them: one of every kind."""

import json
import threading
import time

import numpy as np
from confluent_kafka import Producer

MODELS = {
    "linear": {"kind": "sema", "formula": "y ~ x + arm + (1 + x | id)", "levels": {"arm": ["a", "b", "c"]}},
    "mixture": {"kind": "ofmlr", "formula": "yes ~ x", "id": "id", "classes": [1, 2]},
    "rates": {"kind": "shrinkage", "formula": "yes ~ (1 | id)"},
    "chances": {"kind": "logistic", "formula": "yes ~ x + (1 | id)"},
}


def events(seed, individuals):
    """An endless stream of (key, value). One in 200 each is broken, lacks a response, or is a forget."""
    random = np.random.default_rng(seed)
    effects = random.normal(size=(individuals, 2)) * [2.0, 0.5]
    while True:
        who, x, arm, luck = random.integers(individuals), random.normal(), random.integers(3), random.integers(200)
        mean = effects[who, 0] + (1 + effects[who, 1]) * x
        event = {
            "id": f"p{who}",
            "x": x,
            "arm": "abc"[arm],
            "y": 10 + arm + mean + random.normal(),
            "yes": random.logistic() < mean / 2,
        }
        event["yes"] = bool(event["yes"])
        oddities = [event | {"x": "broken"}, event | {"y": None, "yes": None}, {"_op": "forget", "id": event["id"]}]
        yield event["id"], json.dumps(oddities[luck] if luck < len(oddities) else event).encode()


class Load(threading.Thread):
    """Produces at a steady rate until `finish`, and then at once whatever is still missing from the total."""

    def __init__(self, deployment, seed, total, rate, individuals):
        super().__init__(daemon=True)
        self.sent = 0
        self._producer = Producer(deployment.client | {"enable.idempotence": True, "reconnect.backoff.max.ms": 500})
        self._topic, self._events, self._total, self._rate = deployment.input, events(seed, individuals), total, rate
        self._finishing = threading.Event()

    def run(self):
        started = time.monotonic()
        while not self._finishing.wait(0.02):
            self._produce_until((time.monotonic() - started) * self._rate)

    def finish(self):
        self._finishing.set()
        self.join()
        self._produce_until(self._total)
        assert self._producer.flush(120) == 0

    def _produce_until(self, count):
        while self.sent < count:
            key, value = next(self._events)
            while len(self._producer) > 90_000:
                self._producer.poll(0.1)
            self._producer.produce(self._topic, value, key)
            self.sent += 1
        self._producer.poll(0)
