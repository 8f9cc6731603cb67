"""A model fitted in the library and then served, and the commands that look into a stored model."""

import csv
import json

import numpy as np
import pytest

from semastream_models import Learner
from tests.models.streams import fit_numbers, stream
from tests.service.samples import EVENT, LINEAR, MIXTURE, events

MODELS = {"m": LINEAR, "classes": MIXTURE}


def test_a_saved_learner_is_served_looked_into_and_exported(deploy, own_redis, tmp_path):
    deployment, learners = deploy(MODELS, on=own_redis), {name: Learner(**model) for name, model in MODELS.items()}
    for name, learner in learners.items():
        learner.learn(stream())
        learner.save(tmp_path / name)
        deployment.run("import", name, tmp_path / name)
    refused = deployment.run("import", "m", tmp_path / "classes", check=False)
    assert "kind was 'ofmlr' and is now 'sema'" in refused.stderr

    worker, asked = deployment.serve(), [event | {"y": None, "yes": None} for event in events(50, seed=3)]
    deployment.produce(asked, partition=0)
    served = sorted(deployment.predictions(), key=lambda each: each["source"]["offset"])
    for name, learner in learners.items():
        expected = learner.predict({key: [event[key] for event in asked] for key in ("id", "x", "arm")})
        got = [[each[key] for each in served if each["model"] == name] for key in ("n", "predicted")]
        np.testing.assert_allclose(got, [expected.n, expected.predicted], atol=0.01)

    deployment.produce([*(later := events(500, seed=0)), EVENT | {"id": "typo", "y": 1e7}], partition=1)
    deployment.drain()
    assert worker.stop() == 0
    (held,) = json.loads(deployment.run("held", "m", "--json").stdout)["models"]["m"]
    assert (held["id"], held["reason"], held["value"], held["source"]["offset"]) == ("typo", "response", 1e7, 500)
    assert "typo" in deployment.run("held").stdout

    deployment.run("export", "m", tmp_path / "exported")
    exported = Learner.load(tmp_path / "exported")
    learners["m"].learn({key: [event[key] for event in later] for key in ("id", "x", "arm", "y")})
    assert fit_numbers(exported.refit()) == pytest.approx(fit_numbers(learners["m"].refit()), rel=1e-6)
    deployment.run("effects", "m", tmp_path / "effects.csv")
    with (tmp_path / "effects.csv").open() as file:
        effects = {row["level"]: float(row["x"]) for row in csv.DictReader(file)}
    assert effects["7"] == pytest.approx(exported.individual(7)["effects"]["x"])

    # The shard topic lacks what the learner brought, so it must not be taken for the whole history.
    own_redis.client.flushall()
    assert "cannot recover shard" in deployment.launch().refusal()
