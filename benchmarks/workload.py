"""Condition B of the SEMA paper as events, with a click and a count beside the response for the other families."""

import io
import itertools
import json
import re
import threading
from contextlib import contextmanager
from functools import cache
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import fastavro
import numpy as np
from confluent_kafka import Producer

from semastream.files.writing import as_payloads
from semastream_models.simulate import condition

SEMA = condition("B").model
_FIXED = SEMA["formula"].partition(" + (")[0].replace("y ~", "click ~")
COUNT_KINDS = ("poisson", "negative_binomial")
MODELS = {
    "sema": SEMA,
    "ofmlr": {"kind": "ofmlr", "formula": _FIXED, "levels": SEMA["levels"], "id": "id", "classes": 2},
    "shrinkage": {"kind": "shrinkage", "formula": "click ~ (1 | id)"},
    "logistic": SEMA | {"kind": "logistic", "formula": SEMA["formula"].replace("y ~", "click ~")},
    **{kind: SEMA | {"kind": kind, "formula": SEMA["formula"].replace("y ~", "count ~")} for kind in COUNT_KINDS},
}
FAMILIES = {
    kind: SEMA | {"kind": kind, "formula": SEMA["formula"].replace("y ~", f"{response} ~")}
    for kind, response in {"gamma": "amount", "tweedie": "spend", "beta": "share", "ordinal": "stars"}.items()
}
FAMILIES["ordinal"]["levels"] = SEMA["levels"] | {"stars": list("12345")}
FAMILIES["probit"] = MODELS["logistic"] | {"link": "probit"}
FAMILIES["zero_inflated"] = MODELS["poisson"] | {"zero_inflated": True}
DRIFT = {"drift": True, "time": "at"}
NARROW = {"formula": "y ~ x1 + (1 | id)"}
FUNCTIONS = SEMA | {
    "formula": SEMA["formula"].replace("x5", "I(x5^2)").replace("w1", "exp(w1)").replace("w2", "sin(w2)")
}
NESTED = SEMA | {"formula": re.sub(r"\b(x\d)", r"visit.\1", SEMA["formula"])}
USERS = {"formula": "y ~ x1 + x2 + (1 | id)"}
USERS_BY_ITEMS = {"formula": "y ~ x1 + x2 + (1 | id) + (1 | item)"}

_seconds = itertools.count()
_AVRO_TYPES = {"f": "double", "i": "long", "U": "string"}


def flat(columns):
    return as_payloads(columns)


def timed(columns):
    """With a time, a second after the last."""
    return as_payloads(columns | {"at": 1_700_000_000 + np.fromiter(_seconds, np.int64, len(columns["y"]))})


def with_responses(columns):
    """With a response for each of the other families."""
    random, eta = np.random.default_rng(0), (columns["y"] - 105) / 16
    amount, share = random.gamma(3, np.exp(eta) / 3).round(4), 1 / (1 + np.exp(-eta))
    responses = {
        "amount": amount.clip(min=0.001),
        "spend": amount * random.poisson(1, len(eta)),
        "share": random.beta(8 * share, 8 * (1 - share)).round(4).clip(0.001, 0.999),
        "stars": 1 + np.digitize(eta + random.logistic(size=len(eta)), [-2, -0.5, 0.5, 2]),
    }
    return as_payloads(columns | responses)


def nested(columns):
    inner = [name for name in columns if name.startswith("x")]
    visits = as_payloads({name: columns[name] for name in inner})
    others = as_payloads({name: column for name, column in columns.items() if name not in inner})
    return [b'{"visit":%b,%b' % (visit, other[1:]) for visit, other in zip(visits, others, strict=True)]


@cache
def with_items(count):
    """Events that also have an item, of skewed popularity, with an effect on the response."""
    random = np.random.default_rng(count)
    effects, popularity = random.normal(0, 2, count), 1 / np.arange(10, count + 10)

    def form(columns):
        items = random.choice(count, len(columns["y"]), p=popularity / popularity.sum())
        return as_payloads(columns | {"item": items, "y": (columns["y"] + effects[items]).round(4)})

    return form


def _avro_schema():
    fields = [{"name": name, "type": _AVRO_TYPES[each.dtype.kind]} for name, each in next(_columns(1, 2, 0)).items()]
    return {"type": "record", "name": "Event", "fields": fields}


def avro(columns):
    schema, payloads = fastavro.parse_schema(_avro_schema()), []
    for row in zip(*(column.tolist() for column in columns.values()), strict=True):
        fastavro.schemaless_writer(body := io.BytesIO(), schema, dict(zip(columns, row, strict=True)))
        payloads.append(b"\0\0\0\0\1" + body.getvalue())
    return payloads


@contextmanager
def registry():
    """The URL of a stand-in for Schema Registry, which gives the Avro events' schema for any id."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(200)
            self.end_headers()
            self.wfile.write(json.dumps({"schema": json.dumps(_avro_schema())}).encode())

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


def _columns(events, individuals, seed):
    scenario, random = condition("B", individuals, seed), np.random.default_rng(seed)
    for done in range(0, events, 50_000):
        columns = scenario.draw(count := min(50_000, events - done))
        columns["click"] = (random.logistic(size=count) < (columns["y"] - 108) / 8).astype(np.int64)
        columns["count"] = random.poisson(np.exp((columns["y"] - 105) / 16))
        yield columns


def batches(events, individuals, form=flat, seed=0):
    """Lists of ids and of payloads."""
    return ((columns["id"].tolist(), form(columns)) for columns in _columns(events, individuals, seed))


def fill(deployment, events, individuals, form):
    """Create a deployment's input topic, and fill it."""
    deployment.create_topic(deployment.input, deployment.config.kafka.partitions)
    producer = Producer(deployment.client | {"compression.type": "lz4", "linger.ms": 50})
    for ids, payloads in batches(events, individuals, form):
        for individual, payload in zip(ids, payloads, strict=True):
            producer.produce(deployment.input, payload, individual)
        producer.flush()
    return deployment.input
