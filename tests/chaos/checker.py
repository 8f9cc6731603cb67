"""Compares the input topic with the output topic, the dead-letter topic and Redis. The workers must have stopped."""

import json
from collections import Counter
from contextlib import closing

import msgspec
import numpy as np

from semastream.store.redis_store import RedisStateStore
from semastream.store.snapshot_reader import SnapshotReader
from semastream_models.state.arrays import CLOCK, N
from tests.servers.deployment import semastream


class _Source(msgspec.Struct):
    partition: int
    offset: int


class _Prediction(msgspec.Struct):
    model: str
    id: str
    n: int
    predicted: float
    source: _Source


class Expectations:
    """What the input topic calls for, worked out without the service's own decoder."""

    def __init__(self, deployment):
        models = deployment.config.models
        self.predictions = {name: {} for name in models}
        """For each model and each event's place: the id, and the count that its prediction must show."""
        self.counts = {name: Counter() for name in models}
        self.dead_letters = {}
        self.file = deployment.path.with_suffix(".jsonl")
        # Events are keyed by id, so reading each partition in order gives each individual's order.
        with self.file.open("wb") as file:
            for message in deployment.read(deployment.input):
                file.write(message.value() + b"\n")
                event, place = json.loads(message.value()), (message.partition(), message.offset())
                for name, counts in self.counts.items():
                    if "_op" in event:
                        del counts[event["id"]]
                    elif event["x"] == "broken" and "x" in models[name].spec.design.variables:
                        self.dead_letters[place] = message.value()
                    else:
                        counts[event["id"]] += event["y"] is not None
                        self.predictions[name][place] = event["id"], counts[event["id"]]


def check(deployment):
    """How often each invariant was broken, and the largest relative gap between the refit and that of a replay."""
    expected = Expectations(deployment)
    problems = Counter(
        [
            *_check_predictions(deployment, expected),
            *_check_letters(deployment, expected),
            *_check_redis(deployment, expected),
        ]
    )
    summary = deployment.summary("--refit", "ml")
    formula = deployment.config.models["linear"].formula
    replay = json.loads(semastream("replay", expected.file, "--formula", formula, "--refit", "ml", "--json").stdout)
    ours, theirs = _numbers(summary["models"]["linear"]), _numbers(replay["models"]["y"])
    gap = float((np.abs(ours - theirs) / np.maximum(np.abs(theirs), 1.0)).max())
    if gap > 1e-6:
        problems["the refit differs from a replay's"] += 1
    if summary["rejected"] != len(expected.dead_letters):
        problems["the summary miscounts the dead letters"] += 1
    return problems, gap


def _numbers(fit):
    return np.array([*fit["fixed"].values(), *fit["se"].values(), *np.ravel(fit["phi"]), fit["sigma2"], fit["loglik"]])


def _check_predictions(deployment, expected):
    decode = msgspec.json.Decoder(_Prediction).decode
    for message in deployment.read(deployment.output):
        prediction = decode(message.value())
        due = expected.predictions[prediction.model].pop((prediction.source.partition, prediction.source.offset), None)
        if due is None:
            yield "a prediction is doubled"
        elif due != (prediction.id, prediction.n) or message.key().decode() != prediction.id:
            yield "a prediction has the wrong id or count"
    yield from ("a prediction is lost" for places in expected.predictions.values() for _ in places)


def _check_letters(deployment, expected):
    waiting = dict(expected.dead_letters)
    for value, headers in deployment.dead_letters():
        if waiting.pop((int(headers["source.partition"]), int(headers["source.offset"])), None) != value:
            yield "a dead letter is doubled or altered"
    yield from ("a dead letter is lost" for _ in waiting)


def _check_redis(deployment, expected):
    with closing(RedisStateStore(deployment.config)) as store:
        for name, counts in expected.counts.items():
            stored = SnapshotReader(deployment.config, name, store)
            stored.load_all(lambda _: None)
            table, state = stored.table, stored.table.state
            held = dict(zip(table.ids, state.records[:, N].tolist(), strict=False))
            yield from (
                "a record has the wrong count" for who in held.keys() | counts.keys() if held.get(who, 0) != counts[who]
            )
            for shard, sums in enumerate(state.sums):
                exact = stored.engine.estimator.recompute(state.records[state.shard_of == shard], sums[CLOCK])
                known = ~np.isnan(exact)
                if not np.allclose(sums[known], exact[known], rtol=1e-7, atol=1e-6):
                    yield "a shard's sums disagree with its records"
