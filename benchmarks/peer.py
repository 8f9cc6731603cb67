"""The peer: Quix Streams with River, one global and one per-id Bayesian regression.

Delivery is exactly once, with the service's compression. The models stay in a dict and are never stored, which spares
the peer work that the service does.

Arguments: the brokers, the input topic and the output topic. Or a file of events, to time the model alone.
"""

import json
import sys
import time
import uuid
from collections import defaultdict
from pathlib import Path

from river.linear_model import BayesianLinearRegression

NUMERIC = ("x1", "x2", "x3", "x4", "x5", "w1", "w2", "w3")
LEVELS = {"group": "bcd", "gender": "m", "education": ("low", "mid")}
SLOPES = ("one", "x1", "x2", "x3", "x4")

# The noise precision is the true one, and the priors are as wide as the true effects.
shared = BayesianLinearRegression(alpha=1e-4, beta=0.2)
personal = defaultdict(lambda: BayesianLinearRegression(alpha=0.1, beta=0.2))


def features(event):
    x = {"one": 1.0} | {name: event[name] for name in NUMERIC}
    x |= {name + level: float(event[name] == level) for name, levels in LEVELS.items() for level in levels}
    return event["id"], x, {name: x[name] for name in SLOPES}, event["y"]


def predict_then_learn(individual, x, z, y):
    own = personal[individual]
    population, effect = shared.predict_one(x), own.predict_one(z)
    shared.learn_one(x, y - effect)
    own.learn_one(z, y - population)
    return {"id": individual, "observed": y, "predicted": float(population + effect), "population": float(population)}


def stream(brokers, source, sink):
    from quixstreams import Application

    application = Application(
        brokers,
        consumer_group=str(uuid.uuid4()),
        auto_offset_reset="earliest",
        processing_guarantee="exactly-once",
        commit_interval=1.0,
        producer_extra_config={"compression.type": "lz4", "linger.ms": 20},
        loglevel="WARNING",
    )
    events = application.dataframe(application.topic(source))
    events.apply(lambda event: predict_then_learn(*features(event))).to_topic(application.topic(sink))
    application.run()


def model_alone(path):
    rows = [features(json.loads(line)) for line in Path(path).read_text().splitlines()]
    started = time.perf_counter()
    for row in rows:
        predict_then_learn(*row)
    print(len(rows) / (time.perf_counter() - started))


if __name__ == "__main__":
    (stream if len(sys.argv) > 2 else model_alone)(*sys.argv[1:])
