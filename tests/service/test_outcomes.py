"""Outcomes that arrive later, several input topics and duplicates: the stages' logic, without servers."""

import csv
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from semastream.config import validate
from semastream.errors import FatalError
from semastream.worker.startup import require_resolved
from tests.servers.deployment import semastream
from tests.service.in_memory import EPOCH, Pipeline

OUTCOME = {"topic": "clicks", "match": "request", "window": 10, "grace": 1, "default": 0}
CLICKS = {"kind": "shrinkage", "formula": "y ~ (1 | id)", "outcome": OUTCOME | {"value": 1}}
AMOUNT = {"formula": "y ~ x + (1 | id)", "outcome": OUTCOME}
UNTIL_ALL_IS_SETTLED = 32


def started(model=CLICKS, **more):
    pipeline = Pipeline(model if "formula" not in model else {"m": model}, **more)
    pipeline.wait(2)
    return pipeline


def with_outcome(model, **changes):
    return model | {"outcome": {key: value for key, value in (model["outcome"] | changes).items() if value is not None}}


def ask(pipeline, *requests, **fields):
    pipeline.produce([{"request": each, "id": f"u{each}", "x": 1.0} | fields for each in requests])


def click(pipeline, *requests, at=None, partition=0, **fields):
    pipeline.produce([{"request": each} | fields for each in requests], partition, "clicks", at=at)


def labels(pipeline, model="m"):
    scored = pipeline.scored(model)
    assert len({tuple(each["source"].values()) for each in scored}) == len(scored)
    return {each["id"]: each["observed"] for each in scored}


def reasons(pipeline):
    return Counter(about["reason"] for _, about in pipeline.dead_letters())


def learned(pipeline, individual):
    pipeline.produce([{"request": "probe", "id": individual, "x": 1.0}])
    pipeline.drain()
    return pipeline.predictions()[-1]["n"]


def test_ones_and_zeros_are_learned_at_the_same_delay():
    pipeline = started()
    ask(pipeline, 1, 2)
    click(pipeline, 1)
    pipeline.wait(9)
    assert (len(pipeline.predictions()), labels(pipeline)) == (2, {})
    pipeline.wait(7)
    assert labels(pipeline) == {"u1": 1, "u2": 0}
    assert [pipeline.metric("labelled_total", model="m", by=by) for by in ("outcome", "default")] == [1, 1]


def test_a_click_that_is_sent_three_times_is_learned_once():
    pipeline = started()
    ask(pipeline, 1)
    click(pipeline, 1, 1)
    click(pipeline, 1, partition=1)
    pipeline.wait(UNTIL_ALL_IS_SETTLED)
    assert (labels(pipeline), learned(pipeline, "u1"), reasons(pipeline)) == ({"u1": 1}, 1, {})


def test_what_is_scored_is_what_was_served():
    pipeline, random = started(), np.random.default_rng(0)
    for second in range(40):
        ask(pipeline, *(requests := range(20 * second, 20 * second + 20)), id=f"u{second % 3}")
        click(pipeline, *(each for each in requests if random.random() < 0.3))
        pipeline.wait(1)
    pipeline.wait(16)
    served, scored = (
        {each["source"]["offset"]: each for each in own} for own in (pipeline.predictions(), pipeline.scored())
    )
    assert {offset: each | {"observed": None} for offset, each in scored.items()} == served
    family = pipeline.config.models["m"].spec.family
    loss = family.loss(*np.array([(each["observed"], each["predicted"]) for each in scored.values()]).T).sum()
    assert pipeline.metric("prediction_error_total", model="m", predictor="individual") == pytest.approx(loss)


def test_a_request_is_learned_with_the_traits_that_it_was_predicted_with():
    """Those who buy move to the other plan at once, and the plan has no effect."""
    model = AMOUNT | {"formula": "y ~ x + plan + (1 | id)", "remember": ["plan"]}
    pipeline, random = (
        started(model, traits=["profiles"], kafka={"input_topic": ["in", "profiles"]}),
        np.random.default_rng(0),
    )
    pipeline.produce([{"id": f"u{user}", "plan": user % 2} for user in range(600)], topic="profiles")
    pipeline.wait(2)
    pipeline.produce([{"request": user, "id": f"u{user}", "x": random.normal()} for user in range(600)])
    pipeline.wait(2)
    buyers = np.flatnonzero(random.random(600) < 0.3).tolist()
    click(pipeline, *buyers, y=1)
    pipeline.produce([{"id": f"u{user}", "plan": 1} for user in buyers], topic="profiles")
    pipeline.wait(16)
    summary = pipeline.updater.stage.summaries["m"][1]()
    assert summary["n"] == 600
    assert abs(summary["fixed"]["plan"]) < 0.1


def test_a_forget_purges_the_requests_that_wait():
    pipeline = started()
    ask(pipeline, 1, 2)
    click(pipeline, 1)
    pipeline.produce([{"_op": "forget", "id": "u1"}])
    pipeline.wait(UNTIL_ALL_IS_SETTLED)
    assert (labels(pipeline), learned(pipeline, "u1"), reasons(pipeline)) == ({"u2": 0}, 0, {})


@pytest.mark.parametrize(("combine", "expected"), [("first", 2), ("last", 3), ("sum", 10), ("max", 5)])
def test_outcomes_are_combined_in_the_order_of_their_times_and_before_the_formula(combine, expected):
    pipeline = started(
        with_outcome(AMOUNT | {"formula": "log1p(y) ~ x + (1 | id)"}, combine=combine), events={"id_field": "line"}
    )
    ask(pipeline, 1, 2)
    for second, amount in ((3, 3), (1, 2), (2, 5), (2, 5)):
        click(pipeline, 1, y=amount, line=amount, at=EPOCH + pipeline.seconds + second)
    pipeline.wait(16)
    assert labels(pipeline) == pytest.approx({"u1": np.log1p(expected), "u2": 0})


def test_without_a_default_a_request_without_an_outcome_is_not_learned():
    pipeline = started(with_outcome(AMOUNT, default=None))
    ask(pipeline, 1, 2)
    click(pipeline, 1, y=4.5)
    pipeline.wait(16)
    assert (labels(pipeline), learned(pipeline, "u2")) == ({"u1": 4.5}, 0)


def test_an_outcome_may_come_early_and_one_that_is_of_no_use_gets_one_letter_with_its_reason():
    pipeline = started({"m": CLICKS, "short": with_outcome(CLICKS, window=2)})
    click(pipeline, "early", "nobody's")
    pipeline.produce([b"broken", {"y": 1}, {"request": "late", "y": 7}], topic="clicks")
    pipeline.wait(5)
    ask(pipeline, "early", "late")
    pipeline.wait(16)
    click(pipeline, "late")
    pipeline.wait(UNTIL_ALL_IS_SETTLED)
    assert (labels(pipeline), labels(pipeline, "short")) == ({"uearly": 1, "ulate": 0}, {"uearly": 0, "ulate": 0})
    assert [(value, about["reason"], about["source.topic"]) for value, about in pipeline.dead_letters()] == [
        (b"broken", "invalid_json", "clicks"),
        (b'{"y": 1}', "missing_field", "clicks"),
        (b'{"request": "late", "y": 7}', "not_binary", "clicks"),
        (b'{"request": "nobody\'s"}', "unmatched_outcome", "clicks"),
        (b'{"request": "late"}', "late_outcome", "clicks"),
    ]
    assert pipeline.metric("outcomes_kept", topic="clicks") == 0


@pytest.mark.parametrize("lagging", ["clicks", "observations"])
def test_a_topic_that_lags_makes_no_false_zeros(lagging):
    pipeline = started()
    ask(pipeline, 1)
    click(pipeline, 1)
    others = [router for topic, router in pipeline.routers.items() if topic != lagging]
    pipeline.wait(60, [pipeline.updater, *others, *pipeline.joiners])
    assert (labels(pipeline), reasons(pipeline)) == ({}, {})
    pipeline.wait(UNTIL_ALL_IS_SETTLED)
    assert (labels(pipeline), reasons(pipeline)) == ({"u1": 1}, {})


def test_after_an_outage_the_producers_get_time_to_deliver():
    pipeline = started(with_outcome(CLICKS, grace=5))
    ask(pipeline, 1)
    pipeline.wait(6)
    clicked_at = EPOCH + pipeline.seconds
    pipeline.seconds += 60
    pipeline.wait(4)
    click(pipeline, 1, at=clicked_at)
    pipeline.wait(10)
    assert labels(pipeline) == {"u1": 1}


def test_a_deployment_at_rest_writes_nothing():
    pipeline = started()
    ask(pipeline, 1)
    click(pipeline, 1)
    pipeline.wait(UNTIL_ALL_IS_SETTLED)
    written = sum(map(len, pipeline.topics.logs.values()))
    pipeline.wait(10)
    assert sum(map(len, pipeline.topics.logs.values())) == written


def test_a_backlog_with_more_outcomes_than_fit_in_memory_comes_through():
    pipeline, kept = started(limits={"max_outcomes": 200}), []
    for request in range(600):
        pipeline.produce([{"request": request, "id": f"u{request}"}], at=(at := EPOCH - 5000 + request))
        click(pipeline, request, at=at + 3)
    for _ in range(90):
        pipeline.seconds += 1
        for stage in (*pipeline.routers.values(), pipeline.updater, *pipeline.joiners):
            stage.step(10)
            stage.assignment.flush()
        kept.append(pipeline.metric("outcomes_kept", topic="clicks"))
    assert (Counter(labels(pipeline).values()), reasons(pipeline)) == ({1: 600}, {})
    assert max(kept) <= 200


def test_with_no_room_for_a_window_the_join_pauses_and_loses_nothing():
    pipeline = started(limits={"max_outcomes": 4})
    for request in range(8):
        ask(pipeline, request)
        click(pipeline, request, request)
        pipeline.wait(1)
    pipeline.wait(UNTIL_ALL_IS_SETTLED)
    assert (pipeline.metric("join_paused", topic="clicks"), labels(pipeline)) == (1, {})
    pipeline.config = pipeline.config.model_copy(update={"limits": validate({"models": {"m": CLICKS}}).limits})
    pipeline.joiners[0].crash()
    pipeline.wait(UNTIL_ALL_IS_SETTLED)
    assert (Counter(labels(pipeline).values()), reasons(pipeline)) == ({1: 8}, {})


@settings(max_examples=10)
@given(
    st.lists(
        st.sampled_from(["ask", "ask", "click", "stray", "wait", "wait", "wait", 0, 1, 2, 3, 3]),
        min_size=20,
        max_size=40,
    )
)
def test_whatever_crashes_each_request_is_labelled_once_and_each_stray_outcome_gets_one_letter(steps):
    pipeline, due, strays = started(with_outcome(CLICKS, window=4)), {}, 0
    stages = [*pipeline.routers.values(), pipeline.updater, *pipeline.joiners]
    for number, step in enumerate(steps):
        if step in ("ask", "click"):
            ask(pipeline, number)
            click(pipeline, *[number][: step == "click"])
            due[f"u{number}"] = step == "click"
        elif step == "stray":
            click(pipeline, f"stray {number}")
            strays += 1
        elif step == "wait":
            pipeline.wait(3)
        else:
            stages[step].step()
            stages[step].crash()
    pipeline.wait(22)
    assert (len(pipeline.predictions()), labels(pipeline)) == (len(due), due)
    assert reasons(pipeline) == Counter(unmatched_outcome=strays)


def test_the_requests_of_a_model_that_was_removed_are_dropped():
    pipeline = started({"m": CLICKS, "old": CLICKS})
    ask(pipeline, 1)
    pipeline.wait(2)
    pipeline.change({"m": CLICKS})
    pipeline.wait(16)
    assert (labels(pipeline), labels(pipeline, "old")) == ({"u1": 0}, {})
    assert pipeline.metric("labelled_total", model="old", by="none") == 1


@pytest.mark.parametrize(
    ("models", "complaint"),
    [
        ({"m": CLICKS | {"backfill": True}}, "backfill does not work with `outcome`"),
        ({"m": with_outcome(CLICKS, combine="sum")}, "does not suit a yes or no"),
        ({"m": with_outcome(CLICKS, default=2)}, "models.m.outcome.default is 2"),
        ({"m": with_outcome(CLICKS, topic="observations")}, "must all differ"),
        ({"m": CLICKS, "n": with_outcome(CLICKS, match="other")}, "need the same outcome.match"),
    ],
)
def test_what_cannot_work_is_refused_by_name(models, complaint):
    with pytest.raises(FatalError, match=complaint):
        require_resolved(validate({"models": models}))


def test_an_anonymous_request_gets_a_strangers_prediction_only_if_that_is_set():
    for setting, predicted, refused in (
        ("reject", [], {"missing_field": 2}),
        ("predict", [None], {"missing_field": 1}),
    ):
        pipeline = started(events={"anonymous": setting})
        pipeline.produce([{"request": 1}, {"y": 1}])
        pipeline.wait(16)
        assert ([each["id"] for each in pipeline.predictions()], reasons(pipeline)) == (predicted, refused)
        assert labels(pipeline) == {}


def test_events_wait_for_the_traits_that_came_before_them_and_a_tombstone_clears_those():
    model, inputs = {"formula": "y ~ x + z + (1 | id)", "remember": ["z"]}, {"input_topic": ["in", "profiles"]}
    pipeline, event = Pipeline({"m": model}, traits=["profiles"], kafka=inputs), {"id": "u1", "x": 1, "y": 2}
    pipeline.produce([{"z": 3}], topic="profiles", key="u1")
    pipeline.produce([event])
    pipeline.router.crash()
    pipeline.wait(4)
    pipeline.produce([None], topic="profiles", key="u1")
    pipeline.wait(1)
    pipeline.produce([event])
    pipeline.wait(2)
    assert [each["source"] for each in pipeline.predictions()] == [{"topic": "in", "partition": 0, "offset": 0}]
    assert reasons(pipeline) == {"missing_field": 1}


def test_an_event_that_is_sent_again_is_skipped_also_after_a_restart_but_not_for_ever():
    pipeline = started({"formula": "y ~ (1 | id)"}, events={"id_field": "row", "duplicates_within": "1m"})
    sent = [{"row": row, "id": f"u{row % 3}", "y": row} for row in range(6)]
    for partition in (0, 1, 0):
        pipeline.produce([*sent, sent[0]], partition)
        pipeline.wait(3)
        pipeline.updater.end(cleanly=True)
        pipeline.updater.crash()
    assert (len(pipeline.predictions()), pipeline.metric("duplicates_total", model="m")) == (6, 15)
    pipeline.seconds += 60
    pipeline.produce(sent)
    pipeline.wait(2)
    assert len(pipeline.predictions()) == 12


@pytest.mark.slow
def test_the_shops_predictions_are_calibrated_from_its_second_window_on(tmp_path):
    requests, clicks, scored = (tmp_path / f"{name}.csv" for name in ("requests", "clicks", "scored"))
    semastream("simulate", "shop", "-n", 150_000, "-o", requests, "--outcomes", clicks)
    semastream(
        "replay",
        requests,
        "--outcomes",
        clicks,
        "-c",
        Path(__file__).parents[2] / "config/shop.toml",
        "--predictions",
        scored,
    )
    rows = list(csv.DictReader(scored.read_text().splitlines()))
    predicted, observed = (sum(float(row[name]) for row in rows[3600:]) for name in ("predicted", "observed"))
    assert (len(rows), predicted / observed) == (150_000, pytest.approx(1, abs=0.02))
