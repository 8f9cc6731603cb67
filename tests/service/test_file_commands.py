"""What replay, init and demo write and say."""

import gzip
import json
import os
import re
import subprocess
import sys
import time
import tomllib

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

from semastream.cli import activity
from semastream.cli.app import app
from semastream.codec.events.decoder import Decoder
from semastream.config import KafkaConfig, RedisConfig
from semastream.errors import FatalError
from tests import reference
from tests.servers.deployment import semastream

SLEEP = reference.LINEAR["sleepstudy"].formula


def run(*arguments):
    """A command in this process, which spares its imports."""
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


@pytest.fixture
def save(tmp_path):
    def save(frame, name="data.csv"):
        frame.to_csv(tmp_path / name, index=False)
        return tmp_path / name

    return save


@pytest.fixture
def sleep():
    return reference.data("sleepstudy")


def test_help_imports_nothing_heavy():
    script = "import sys, semastream.cli.app; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    assert "typer" in loaded
    assert not {"numpy", "numba", "pydantic", "redis", "confluent_kafka"} & set(loaded)


def test_a_small_file_compiles_nothing_and_gives_the_compiled_answer(save, sleep, tmp_path):
    arguments = ("replay", save(sleep), "--formula", SLEEP, "--json")
    environment = {key: value for key, value in os.environ.items() if key != "NUMBA_DISABLE_JIT"}
    plain = semastream(*arguments, env=environment | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")})
    assert not (tmp_path / "cache").exists()
    mine, compiled = (json.loads(done.stdout)["models"]["Reaction"] for done in (plain, run(*arguments)))
    assert mine["fixed"] == pytest.approx(compiled["fixed"], rel=1e-5)


def test_slow_work_is_announced_where_there_is_no_terminal(capsys):
    class Slow:
        """Ends after two waits."""

        def __init__(self):
            self.waits = []

        def wait(self, seconds):
            self.waits.append(seconds)
            return len(self.waits) > 1

    doing, done = activity.Activity("Starting"), Slow()
    doing.stage("Learning")(0.25)
    activity._print_lines(doing, done)
    assert (capsys.readouterr().err, done.waits) == ("Learning: 25%\n", [2, 10])


@pytest.mark.parametrize("command", ["replay", "init", "demo"])
def test_a_file_without_a_usable_row_is_an_error(command, save, sleep, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("signal.signal", lambda *_: None)
    for frame, message in (
        (sleep.assign(Days=None), r"every row .* line 2: Days is missing\. Fill that column in"),
        (sleep.assign(Reaction=None), "Reaction is missing in every usable row"),
        (sleep[:0], "has no rows"),
    ):
        with pytest.raises(FatalError, match=message):
            run(command, save(frame), "--formula", SLEEP)
    assert not (tmp_path / "semastream.toml").exists()


@pytest.mark.parametrize(("bad", "warned"), [(9, False), (10, True)])
def test_the_summary_says_when_over_five_per_cent_were_rejected(save, sleep, bad, warned):
    arguments = ("replay", save(sleep.assign(Days=sleep["Days"].where(sleep.index >= bad))), "--formula", SLEEP)
    assert (f"{bad} of 180 rows" in run(*arguments).stdout) == warned
    summary = json.loads(run(*arguments, "--json").stdout)["models"]["Reaction"]
    assert ("rejected" in [warning["code"] for warning in summary.get("warnings", ())]) == warned


def test_escape_codes_never_reach_the_terminal(save, sleep):
    code = "\x1b]0;x\x07\x9b2J\u202e"
    frame = sleep.assign(g=[f"a{code}", f"b{code}"] * 90, Subject=sleep["Subject"].astype(str) + code)
    frame = frame.astype({"Days": object}).rename(columns={"rownames": code})
    frame.loc[3, "Days"] = code
    model = (save(frame), "--formula", "Reaction ~ g + Days + (1 | Subject)")
    replayed, config = run("replay", *model, "--describe"), run("init", *model, "-o", "-")
    assert "\\x1b" in replayed.stdout
    assert (replayed.output + config.output).replace("\n", "").isprintable()
    assert tomllib.loads(config.stdout)["models"]["Reaction"]["levels"]["g"][0] == f"a{code}"


def test_init_writes_down_all_that_replay_reads_from_the_file(save, sleep, tmp_path):
    frame = sleep.assign(site=[1, 2, 10] * 60, size=[1, 2] * 90)
    formula = "Reaction ~ ns(Days, df = 2) + factor(site) + (1 | Subject)"
    model = (save(frame), "--formula", formula, "--weights", "size", "--no-drift")
    run("init", *model, "-o", config := tmp_path / "config.toml")
    written = tomllib.loads(config.read_text())
    table = written["models"]["Reaction"]
    assert (table["weights"], table["levels"]) == ("size", {"factor(site)": ["1", "2", "10"]})
    assert table["constants"] == {"ns(Days, df = 2)": {"knots": [4.5], "boundary_knots": [0, 9]}}
    assert written["kafka"]["bootstrap_servers"] == KafkaConfig().bootstrap_servers
    assert written["redis"]["url"] == RedisConfig().url.get_secret_value()
    assert run("replay", model[0], "-c", config, "--json").stdout == run("replay", *model, "--json").stdout


@pytest.mark.parametrize(("step", "chosen"), [(0.5, {"drift": True, "time": "day"}), (0, {})])
def test_init_writes_drift_where_it_predicts_better(save, step, chosen):
    random = np.random.default_rng(0)
    kg = random.normal(80, 5, 20) + step * random.normal(size=(40, 20)).cumsum(axis=0) + random.normal(0, 0.3, (40, 20))
    days = pd.date_range("2024-01-01", periods=40).repeat(20)
    frame = pd.DataFrame({"person": np.tile(range(20), 40), "day": days, "kg": kg.ravel()}).sample(
        frac=1, random_state=0
    )
    command = ("init", save(frame), "--formula", "kg ~ (1 | person)", "-o", "-")
    done, plain = run(*command), {"kind": "sema", "formula": "kg ~ (1 | person)"}
    assert tomllib.loads(done.stdout)["models"]["kg"] == plain | chosen
    assert re.search(r"is \d\d% lower \(RMSE" if chosen else "does not improve", done.stderr)
    assert run(*command, "--no-drift").stderr == ""


def test_replay_points_to_a_kind_that_suits_the_response(save, sleep):
    data = save(sleep.assign(slow=(sleep["Reaction"] > 300).astype(int)))
    assert 'kind = "logistic" may suit' in run("replay", data, "--formula", "slow ~ Days + (1 | Subject)").stderr


def test_tables_of_predictions_hold_what_the_messages_hold(save, sleep, tmp_path):
    (config := tmp_path / "config.toml").write_text(
        f'[models.line]\nformula = "{SLEEP}"\npassthrough = ["Days"]\n'
        '[models.mean]\nformula = "Reaction ~ (1 | Subject)"\nwhen = { Subject = 372 }\n'
    )
    for name in ("out.jsonl.gz", "out.csv", "out.parquet"):
        run("replay", save(sleep), "-c", config, "--predictions", tmp_path / name)
    messages = pd.json_normalize(
        list(map(json.loads, gzip.decompress((tmp_path / "out.jsonl.gz").read_bytes()).split()))
    )
    messages["Days"] = messages["Days"].map("{:.0f}".format, na_action="ignore")
    assert messages["model"].tolist() == ["line"] * 170 + ["line", "mean"] * 10
    for frame in (
        pd.read_csv(tmp_path / "out.csv", dtype={"id": str, "Days": str}),
        pd.read_parquet(tmp_path / "out.parquet"),
    ):
        assert frame["held"].isna().all()
        pd.testing.assert_frame_equal(frame.drop(columns="held"), messages, check_like=True, check_dtype=False)


def test_effects_are_written_and_no_id_becomes_a_formula(save, sleep, tmp_path):
    ids = ["=1+1", "@SUM(A1)", "+cmd|x", "-2+3", "-7", 'a;=b,"c"']
    data = save(sleep.assign(Subject=np.repeat(ids, 30)))
    for name in ("effects.csv", "effects.parquet"):
        run("replay", data, "--formula", SLEEP, "--effects", tmp_path / name, "--predictions", tmp_path / f"p{name}")
    text, stored = pd.read_csv(tmp_path / "effects.csv"), pd.read_parquet(tmp_path / "effects.parquet")
    assert list(text) == ["model", "group", "level", "n", "(Intercept)", "se((Intercept))", "Days", "se(Days)"]
    assert (stored["level"].tolist(), stored["n"].tolist()) == (ids, [30] * 6)
    assert text["level"].tolist() == [f"'{each}" for each in ids[:4]] + ids[4:]
    assert pd.read_csv(tmp_path / "peffects.csv")["id"].unique().tolist() == text["level"].tolist()
    assert text["Days"].tolist() == pytest.approx(stored["Days"].tolist())
    with pytest.raises(FatalError, match="no model groups by 'shop': choose from Subject"):
        run("replay", data, "--formula", SLEEP, "--effects", tmp_path / "effects.csv", "--group", "shop")


def test_send_leaves_a_rows_time_in_the_row_so_that_retention_spares_it(deploy, save):
    models = {"m": {"formula": "y ~ (1 | who)", "time": "at", "half_life": "1d"}}
    deployment = deploy(models, events={"key_field": "who", "timestamp_field": "at", "key_format": "integer"})
    frame = pd.DataFrame({"who": [7, 7, 7], "y": [1, 2.5, 3], "at": ["2021-01-01", "2100-01-01T00:00:01Z", "soon"]})
    deployment.create_topic(deployment.input, 1)
    began = time.time()
    assert "Sent 3 events" in deployment.run("send", save(frame.assign(note=["a", None, "c"]))).stdout
    messages = list(deployment.read(deployment.input))
    assert all(began <= each.timestamp()[1] / 1000 <= time.time() for each in messages)
    assert json.loads(messages[1].value()) == {"who": "7", "y": 2.5, "at": "2100-01-01T00:00:01Z"}
    decoded = Decoder.of(deployment.config).decode_messages(messages)
    assert (decoded.events["m"].ids, decoded.events["m"].rows.time.tolist()) == (["7", "7"], [1609459200, 4102444801])
    assert [(each.position, each.field) for each in decoded.rejections] == [(2, "at")]
