"""The events of a run, and the models that learn them: one of every kind."""

import itertools
import json
import threading
import time
from collections import Counter
from contextlib import contextmanager

import numpy as np
from confluent_kafka import Producer

ARMS = "abcdefghijklmnop"
"""The first three are declared. The others are rare, and invalid until a change of the config appends them."""

MODELS = {
    "linear": {"kind": "sema", "formula": "y ~ x + arm + (1 + x | id)", "levels": {"arm": list(ARMS[:3])}},
    "mixture": {"kind": "ofmlr", "formula": "yes ~ x", "id": "id", "classes": [1, 2]},
    "rates": {"kind": "shrinkage", "formula": "yes ~ (1 | id)", "passthrough": ["note"]},
    "chances": {"kind": "logistic", "formula": "yes ~ x + (1 | id)"},
    "visits": {"kind": "poisson", "formula": "count ~ x + (1 | id)"},
    "calls": {"kind": "negative_binomial", "formula": "count ~ x + (1 | id)"},
    "crossed": {"kind": "sema", "formula": "y ~ x + (1 | id) + (1 | item)"},
    "traits": {"kind": "sema", "formula": "y ~ x + age + (1 | id)", "remember": ["age"], "defaults": {"age": 40}},
    "brief": {"kind": "shrinkage", "formula": "yes ~ (1 | visit)", "expire_after": "10s"},
}


def late_model(deployment):
    """Every event is a request to it, and those that say yes get a click."""
    outcome = {"topic": f"{deployment.name}.clicks", "match": "request", "window": "5s", "value": 1, "default": 0}
    return {"kind": "logistic", "formula": "clicked ~ x + (1 | id)", "passthrough": ["request"], "outcome": outcome}


WILD = 1e6
"""A value of `y` that every model must hold."""

LARGEST_PREDICTION = 100_000
"""The output topic's limit. An event's `note` goes beyond it."""

_ITEMS = 60
_FIRST_WILD = 1000
_VISIT = 1000  # after so many events, everybody's next is a new visit


def events(seed, individuals):
    """An endless stream of events, with an oddity in about one event of forty."""
    random = np.random.default_rng(seed)
    effects, items = random.normal(size=(individuals, 2)) * [2.0, 0.5], random.normal(size=_ITEMS)
    for number in itertools.count():
        who, item, arm, luck = (int(random.integers(limit)) for limit in (individuals, _ITEMS, 3, 200))
        x = random.normal()
        mean = effects[who, 0] + (1 + effects[who, 1]) * x
        event = {"id": f"p{who}", "item": f"i{item}", "x": x, "arm": ARMS[arm]}
        event |= {"request": number, "visit": f"v{who}.{number // _VISIT}"}
        event["y"] = 10 + arm + mean + items[item] + random.normal()
        event["yes"] = bool(random.logistic() < mean / 2)
        event["count"] = int(random.poisson(np.exp(1 + mean / 5) * random.gamma(8, 1 / 8)))
        if random.random() < 0.2:
            event["age"] = int(random.integers(18, 80))
        oddities = [
            event | {"x": "broken"},
            event | dict.fromkeys(["y", "yes", "count"]),
            {"_op": "forget", "id": event["id"]},
            event | {"arm": ARMS[3 + item % len(ARMS[3:])]},
            event | ({"y": WILD} if number > _FIRST_WILD else {}),
        ]
        if number % 5000 == 1500:
            event["note"] = random.bytes(LARGEST_PREDICTION * 3 // 4).hex()
        yield oddities[luck] if luck < len(oddities) else event


def clicks_for(event):
    """The requests that the clicks after an event name. Some come twice, and some name none that exists."""
    if "_op" in event or not event["yes"]:
        return []
    return [event["request"]] * (1 + (event["request"] % 7 == 0)) + [-1 - event["request"]] * (
        event["request"] % 97 == 0
    )


class Load(threading.Thread):
    """Produces at a steady rate while it is entered."""

    def __init__(self, deployment, seed, rate, individuals):
        super().__init__(daemon=True)
        self.sent = self.burst = 0
        """So many of the next events get a wild response."""
        self._replaced, self._timestamps = Counter(), Counter()
        self._deployment, self._events, self._rate = deployment, events(seed, individuals), rate
        self._producing, self._finishing = threading.Lock(), threading.Event()
        (self._clicks,) = deployment.config.joins
        self._connect()

    def _connect(self):
        self._producer = Producer(
            self._deployment.client | {"enable.idempotence": True, "reconnect.backoff.max.ms": 500}
        )

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, failure, *_):
        self._finishing.set()
        self.join()
        assert failure or self._producer.flush(120) == 0

    def run(self):
        last = time.monotonic()
        while not self._finishing.wait(0.05):
            with self._producing:
                due = round(min(time.monotonic() - last, 1.0) * self._rate)
                last = time.monotonic()
                for event in itertools.islice(self._events, due):
                    self._send(event)
                self._producer.poll(0)
                self.sent += due

    def _send(self, event):
        who = event["id"]
        if "_op" not in event:
            event = event | {"device": self._device_of(who)}
            if self.burst and self.sent > _FIRST_WILD and event["y"] is not None:
                event["y"], self.burst = WILD, self.burst - 1
        # Timestamps tell what came before a forget, so no two of an individual's are the same.
        self._timestamps[who] = timestamp = max(int(1000 * time.time()), self._timestamps[who] + 1)
        self._producer.produce(self._deployment.input, json.dumps(event), who, timestamp=timestamp)
        for request in clicks_for(event):
            self._producer.produce(self._clicks, json.dumps({"request": request}))

    def _device_of(self, who):
        return f"d{who}.{self._replaced[who]}"

    def replace_devices(self, owners):
        """Returns their devices, which will send nothing more."""
        devices = list(map(self._device_of, owners))
        self._replaced.update(owners)
        return devices

    def forget_devices(self, devices):
        """Each forget has a key of its own, so it mostly lies in another partition than the device's events."""
        for device in devices:
            self._producer.produce(self._deployment.input, json.dumps({"_op": "forget", "device": device}), device)

    @contextmanager
    def paused(self):
        """Deliver all that was produced, and go on afterwards with a new producer."""
        with self._producing:
            assert self._producer.flush(120) == 0
            yield
            self._connect()
