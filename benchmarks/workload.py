"""Condition B of the SEMA paper as JSON events, with a click beside the response for the binary models."""

import numpy as np
from confluent_kafka import Producer

from semastream.files.writing import as_payloads
from semastream_models.simulate import condition

SEMA = condition("B").model
_FIXED = SEMA["formula"].partition(" + (")[0].replace("y ~", "click ~")
MODELS = {
    "sema": SEMA,
    "ofmlr": {"kind": "ofmlr", "formula": _FIXED, "levels": SEMA["levels"], "id": "id", "classes": 2},
    "shrinkage": {"kind": "shrinkage", "formula": "click ~ (1 | id)"},
    "logistic": SEMA | {"kind": "logistic", "formula": SEMA["formula"].replace("y ~", "click ~")},
}


def batches(events, individuals, seed=0):
    """Lists of ids and of payloads."""
    scenario, random = condition("B", individuals, seed), np.random.default_rng(seed)
    for done in range(0, events, 50_000):
        columns = scenario.draw(count := min(50_000, events - done))
        columns["click"] = (random.logistic(size=count) < (columns["y"] - 108) / 8).astype(np.int64)
        yield columns["id"].tolist(), as_payloads(columns)


def fill(deployment, events, individuals):
    """Create a deployment's input topic, and fill it."""
    deployment.create_topic(deployment.input, deployment.config.kafka.partitions)
    producer = Producer(deployment.client | {"compression.type": "lz4", "linger.ms": 50})
    for ids, payloads in batches(events, individuals):
        for individual, payload in zip(ids, payloads, strict=True):
            producer.produce(deployment.input, payload, individual)
        producer.flush()
    return deployment.input
