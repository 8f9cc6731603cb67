"""`semastream compare`, on a file and on a deployment's topics."""

import json

import numpy as np
import pandas as pd
import pytest
import tomli_w
from typer.testing import CliRunner

from semastream.cli.app import app
from semastream.errors import FatalError
from tests.servers.process import wait_for
from tests.service.in_process import deploy_here  # noqa: F401
from tests.service.samples import LINEAR, events

MODELS = {"old": {"formula": "y ~ x + (1 | id)"}, "new": LINEAR, "other": {"formula": "x ~ (1 | id)"}}
EVENTS = [event | {"arm": "unheard of"} if at % 10 == 0 else event for at, event in enumerate(events(3000))]


def run(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False).stdout


def check(found, predictions):
    """The new model refuses a tenth of the events, which must not count for the old one."""
    losses = {
        name: {
            str(each["source"]): (each["observed"] - each["predicted"]) ** 2
            for each in predictions
            if each["model"] == name
        }
        for name in ("old", "new")
    }
    difference = np.mean([losses["old"][source] - loss for source, loss in losses["new"].items()])
    assert (found["n"], found["unpaired"], found["better"]) == (2700, {"old": 300, "new": 0}, "new")
    assert 0 < found["lower"] < found["difference"] == pytest.approx(difference)


@pytest.fixture
def files(tmp_path):
    (config := tmp_path / "config.toml").write_text(tomli_w.dumps({"models": MODELS}))
    pd.DataFrame(EVENTS).to_csv(data := tmp_path / "events.csv", index=False)
    return "-c", config, data


def test_a_file_is_replayed_and_its_events_are_paired(files, tmp_path):
    run("replay", *files, "--predictions", written := tmp_path / "predictions.jsonl")
    found = json.loads(run("compare", "old", "new", *files, "--json"))
    check(found, list(map(json.loads, written.read_text().splitlines())))
    assert "new is better." in run("compare", "new", "old", *files)


@pytest.mark.parametrize(
    ("second", "message"),
    [
        ("newer", "no model 'newer': choose from old, new, other"),
        ("old", "old is given twice"),
        ("other", "old predicts y and other predicts x"),
    ],
)
def test_a_pair_that_cannot_be_compared_is_refused(files, second, message):
    with pytest.raises(FatalError, match=message):
        run("compare", "old", second, *files)


def test_a_deployment_is_compared_by_its_predictions_and_its_scores_survive_a_restart(deploy_here):  # noqa: F811
    deployment = deploy_here(MODELS)
    for part in (EVENTS[:2990], EVENTS[2990:]):
        worker = deployment.serve()
        deployment.produce(part)
        deployment.drain()
        assert worker.stop() == 0
    check(json.loads(run("compare", "old", "new", "-c", deployment.path, "--json")), deployment.predictions())
    scores = json.loads(run("summary", "-c", deployment.path, "--json"))["models"]["new"]["scores"]
    assert (scores["n"] > 1350, scores["error"]) == (True, pytest.approx(1.08, abs=0.08))


def late(topic, window):
    outcome = {"topic": topic, "match": "ref", "window": window, "grace": "1s", "default": 0}
    return {name: MODELS[name] | {"time": "at", "outcome": outcome} for name in ("old", "new")}


REQUESTS = pd.DataFrame(EVENTS).assign(ref=range(3000))


def test_requests_in_a_file_are_compared_once_their_outcomes_are_in(tmp_path):
    (config := tmp_path / "config.toml").write_text(tomli_w.dumps({"models": late("sales", "1h")}))
    REQUESTS.drop(columns="y").to_csv(requests := tmp_path / "requests.csv", index=False)
    REQUESTS[["ref", "at", "y"]].to_csv(sales := tmp_path / "sales.csv", index=False)
    files = requests, "--outcomes", sales, "-c", config
    run("replay", *files, "--predictions", written := tmp_path / "scored.jsonl")
    found = json.loads(run("compare", "old", "new", *files, "--json"))
    check(found, list(map(json.loads, written.read_text().splitlines())))


def test_a_deployment_with_outcomes_is_compared_by_its_scored_predictions(deploy_here):  # noqa: F811
    deployment = deploy_here({"old": MODELS["old"]})
    deployment.configure(models=late(sales := f"{deployment.name}.sales", "2s"))
    deployment.create_topic(sales, 1)
    deployment.serve()
    deployment.produce(REQUESTS.drop(columns="y")[:100].to_dict("records"))

    def compared():
        return json.loads(run("compare", "old", "new", "-c", deployment.path, "--json"))

    wait_for(lambda: compared()["n"] == 90, deployment.logs, pause=1)
    assert compared()["unpaired"] == {"old": 10, "new": 0}
