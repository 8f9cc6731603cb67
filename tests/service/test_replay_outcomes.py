"""`replay --outcomes`: requests in one file, and what came of them in another."""

import json

import numpy as np
import pandas as pd
import pytest
import tomli_w

from semastream.errors import FatalError
from semastream.files import tables
from tests.service.test_file_commands import run

OUTCOME = {"topic": "sales", "match": "ref", "window": "100s", "default": 0, "combine": "sum"}


@pytest.fixture
def replay(tmp_path):
    def replay(requests, outcomes, outcome=OUTCOME, **model):
        """The command's result, and its predictions."""
        model = {"formula": "spent ~ (1 | user)", "time": "at", "passthrough": ["ref"], "outcome": outcome} | model
        (config := tmp_path / "config.toml").write_text(tomli_w.dumps({"models": {"m": model}}))
        for name, rows in (("requests", requests), ("outcomes", outcomes)):
            pd.DataFrame(rows).to_csv(tmp_path / name, index=False)
        arguments = ("--outcomes", tmp_path / "outcomes") if len(outcomes) else ()
        done = run("replay", tmp_path / "requests", *arguments, "-c", config, "--json", "--predictions", tmp_path / "p")
        return done, list(map(json.loads, (tmp_path / "p").read_text().splitlines()))

    return replay


def test_each_request_gets_the_outcomes_of_its_window(replay):
    requests = {"ref": ["007", "b", "c", "d"], "user": "u", "at": [1000, 1010, 1020, 2000]}
    rows = [
        ("007", 1050, 2),
        ("007", 1099, 3),
        ("b", 1111, 9),
        ("c", 1019, 4),
        ("7", 1000, 9),
        ("d", "?", 9),
        ("d", 2001, "?"),
    ]
    done, scored = replay(requests, pd.DataFrame(rows, columns=["ref", "at", "spent"]))
    assert [(each["ref"], each["observed"]) for each in scored] == [("007", 5), ("b", 0), ("c", 4), ("d", 0)]
    assert (json.loads(done.stdout)["models"]["m"]["n"], json.loads(done.stdout)["rejected"]) == (4, 4)
    assert "line 4: it came outside its request's window" in done.stderr
    assert "line 6: no request" in done.stderr


@pytest.mark.parametrize("block", [200, 1 << 20])
def test_a_prediction_uses_only_the_windows_that_had_closed(replay, monkeypatch, block):
    """It equals that of a file in which each request's answer is a row of its own, at the end of its window."""
    monkeypatch.setattr(tables, "BLOCK_SIZE", block)
    random = np.random.default_rng(0)
    at = 1000 + random.exponential(10, 150).cumsum()
    requests = pd.DataFrame({"ref": range(150), "user": random.integers(5, size=150), "at": at})
    sales = requests.assign(at=at + 5, spent=random.normal(20, 2, 150) + requests["user"])
    done, scored = replay(requests, sales[["ref", "at", "spent"]])
    both = pd.concat([requests, sales.assign(at=at + 100)]).sort_values("at")
    expected, all_rows = replay(both, [])
    served = {each["ref"]: each["predicted"] for each in all_rows if each["observed"] is None}
    assert {each["ref"]: each["predicted"] for each in scored} == pytest.approx(served)
    mine, theirs = (json.loads(each.stdout)["models"]["m"] for each in (done, expected))
    assert mine["fixed"] == pytest.approx(theirs["fixed"])


def test_a_request_keeps_its_traits_and_a_forget_purges_it(replay):
    requests = [
        *({"ref": at, "user": at % 2, "at": 1000 + at, "plan": 0 if at < 2 else None} for at in range(8)),
        {"user": 0, "plan": 1000, "at": 1010, "ref": "last"},
        {"user": 1, "_op": "forget"},
    ]
    sales = {"ref": ["0", "last"], "at": 1020, "spent": [1, 2]}
    done, scored = replay(
        requests, sales, formula="spent ~ offset(plan) + (1 | user)", remember=["plan"], outliers="learn"
    )
    assert [each["ref"] for each in scored] == ["0", "2", "4", "6", "last"]
    assert json.loads(done.stdout)["models"]["m"]["fixed"]["(Intercept)"] == pytest.approx((3 - 1000) / 5, rel=0.01)


def test_what_is_lacking_is_named(replay):
    requests = {"ref": ["a"], "user": "u", "at": 1000}
    with pytest.raises(FatalError, match="give --outcomes"):
        replay(requests, [])
    with pytest.raises(FatalError, match="outcomes has no column 'at'"):
        replay(requests, {"ref": ["a"]})
