"""Crossed factors through the service, with several workers on real Kafka."""

import json

import numpy as np
import pytest

from semastream_models import Learner
from semastream_models.simulate.ratings import ratings
from tests.models.streams import numbers
from tests.servers.process import wait_for
from tests.service.samples import assert_each_once


def as_events(columns):
    return [
        dict(zip(columns, row, strict=True)) for row in zip(*(own.tolist() for own in columns.values()), strict=True)
    ]


def fit_numbers(summary):
    return numbers([summary[key] for key in ("fixed", "se", "random", "sigma2", "loglik")])


@pytest.mark.slow
def test_three_workers_killed_in_turn_do_as_well_as_one(deploy):
    scenario = ratings(individuals=1500)
    data, single = scenario.draw(30_000), Learner(**scenario.model)
    expected, events = single.learn(data), as_events(data | {"row": np.arange(30_000)})
    deployment = deploy({"rating": scenario.model | {"passthrough": ["row"]}}, state={"cache_size": 400})
    workers = [deployment.launch() for _ in range(3)]
    for worker in workers:
        worker.await_ready()
    for part in range(20):
        deployment.produce(events[1500 * part : 1500 * (part + 1)], key="user")
        if part in (4, 9, 14):
            workers[part // 5].kill()
            workers[part // 5] = deployment.launch()
        deployment.drain(240)

    predictions = sorted(deployment.predictions(), key=lambda each: each["row"])
    assert_each_once(predictions, [{"id": user} for user in data["user"]], "rating")
    assert [each["groups"]["item"]["level"] for each in predictions] == data["item"].tolist()
    made = np.array([each["predicted"] for each in predictions])
    errors = [np.sqrt(np.mean((data["rating"] - own)[3000:] ** 2)) for own in (made, expected.predicted)]
    assert errors[0] < 1.02 * errors[1]

    def popular():
        status, body = workers[0].get("/models/rating/groups/item/i0")
        return status == 200 and json.loads(body)["n"] == (data["item"] == "i0").sum()

    wait_for(popular, "every share of the most popular item")
    for worker in workers:
        assert worker.stop() == 0
    fit = deployment.summary("--refit", "reml")["models"]["rating"]
    assert fit_numbers(fit) == pytest.approx(fit_numbers(single.refit("reml")), rel=1e-6)
