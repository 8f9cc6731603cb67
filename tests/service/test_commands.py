"""The commands that need no real Kafka."""

import json
import tomllib

import pytest

from semastream.config import load
from semastream_models.simulate import SCENARIOS
from tests import reference
from tests.servers.deployment import semastream
from tests.servers.process import free_port

SLEEP = reference.LINEAR["sleepstudy"]


@pytest.fixture
def sleepstudy(tmp_path):
    reference.data("sleepstudy").to_csv(path := tmp_path / "sleepstudy.csv", index=False)
    return path


def test_replay_prints_what_lme4_prints(sleepstudy):
    text = " ".join(
        semastream("replay", sleepstudy, "--formula", SLEEP.formula, "--refit", "reml", "--describe").stdout.split()
    )
    for expected in (
        "fit by REML",
        "Days 35.072 5.9221 0.07",
        "Number of obs: 180, groups: Subject, 18",
        "Days 10.467 1.5458 6.77",
        "Days 4.5 8.2961",
    ):
        assert expected in text


def test_replay_writes_predictions_and_only_json(sleepstudy, tmp_path):
    sleepstudy.write_text(sleepstudy.read_text() + "181,300,soon,308\n")
    done = semastream(
        "replay", sleepstudy, "--formula", SLEEP.formula, "--json", "--predictions", out := tmp_path / "out.jsonl"
    )
    printed, predictions = json.loads(done.stdout), list(map(json.loads, out.read_text().splitlines()))
    assert (list(printed), printed["rejected"], printed["models"]["Reaction"]["n"]) == (["models", "rejected"], 1, 180)
    assert "line 182: Days is 'soon', not a number" in done.stderr
    assert len(predictions) == 180
    assert list(predictions[1]) == [
        "model",
        "id",
        "n",
        "observed",
        "predicted",
        "lower",
        "upper",
        "population",
        "updated",
        "effects",
        "source",
    ]
    assert (predictions[1]["id"], predictions[1]["n"], predictions[1]["source"]["line"]) == ("308", 2, 3)


@pytest.mark.parametrize("design", ["sema-b", "smart-scale", "ofmlr", "shrinkage", "logistic"])
def test_a_simulation_replays_under_the_config_that_it_prints_and_is_plotted(design, tmp_path):
    data, config, picture = tmp_path / "data.csv", tmp_path / "config.toml", tmp_path / "traces.png"
    config.write_text(semastream("simulate", design, "-n", 1500, "-o", data).stderr)
    printed = json.loads(semastream("replay", data, "-c", config, "--json", "--plot", picture).stdout)
    assert (printed["models"][design]["n"], printed["rejected"]) == (1500, 0)
    assert printed["models"][design]["kind"] == SCENARIOS[design]().model["kind"]
    assert picture.read_bytes().startswith(b"\x89PNG")


def test_init_writes_a_config_once(tmp_path):
    reference.data("Orthodont").to_csv(data := tmp_path / "teeth.csv")
    arguments = ("init", data, "--formula", reference.LINEAR["Orthodont"].formula)
    semastream(*arguments, cwd=tmp_path)
    assert load(tmp_path / "semastream.toml").models["distance"].levels == {"Sex": ["Female", "Male"]}
    assert "exists already" in semastream(*arguments, cwd=tmp_path, check=False).stderr
    assert tomllib.loads(semastream(*arguments, "-o", "-").stdout)["models"].keys() == {"distance"}


def test_the_demo_loses_no_row_of_a_file_larger_than_its_broker_keeps(tmp_path):
    frame = reference.data("InstEval")
    frame.assign(note=frame["rownames"].map(lambda row: f"{row**9 % 10**40:040}" * 8)).to_csv(
        data := tmp_path / "ratings.csv"
    )
    data.write_text(data.read_text() + "a short row\n")
    printed = json.loads(semastream("demo", data, "--formula", reference.LINEAR["InstEval"].formula, "--json").stdout)
    assert data.stat().st_size > 4 * 5 * 2**20
    assert (printed["predictions"], printed["rejected"]) == (73_421, 1)
    assert (printed["models"]["y"]["n"], printed["models"]["y"]["individuals"]) == (73_421, 1128)


def test_the_demo_runs_two_simulated_streams():
    printed = json.loads(semastream("demo", "--events", 10_001, "--json").stdout)
    assert printed["predictions"] == sum(model["n"] for model in printed["models"].values()) == 10_001
    assert [model["kind"] for model in printed["models"].values()] == ["sema", "ofmlr"]


@pytest.mark.parametrize("command", ["serve", "check"])
def test_an_unreachable_server_is_named(command, tmp_path, own_redis):
    config, nowhere = tmp_path / "config.toml", f"127.0.0.1:{free_port()}"
    for url, setting in ((own_redis.url, "kafka.bootstrap_servers"), (f"redis://:hunter2@{nowhere}", "redis.url")):
        config.write_text(
            f'kafka = {{ bootstrap_servers = "{nowhere}", connect_timeout = 0.5 }}\nredis.url = "{url}"\n'
            'http.port = 0\nmodels.m.formula = "y ~ x"'
        )
        done = semastream(command, "-c", config, check=False)
        assert done.returncode == 1
        assert setting in done.stderr
        assert "hunter2" not in done.stderr
        assert len(done.stderr.splitlines()) <= 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["serve", "-c", "absent.toml"], "cannot read the config absent.toml"),
        (["serve", "-c", "sleepstudy.csv"], "is not valid TOML"),
        (["replay", "sleepstudy.csv"], "either -c CONFIG or --formula F"),
        (
            ["replay", "sleepstudy.csv", "--formula", "Reaction ~ Days", "--predictions", "sleepstudy.csv"],
            "the file being read",
        ),
        (
            ["replay", "sleepstudy.csv", "--formula", "Reaction ~ Days", "--predictions", "no/such.jsonl"],
            "no/such.jsonl",
        ),
    ],
)
def test_mistakes_get_a_short_message(sleepstudy, arguments, message):
    done = semastream(*arguments, cwd=sleepstudy.parent, check=False)
    assert (done.returncode, done.stdout) == (1, "")
    assert message in done.stderr
