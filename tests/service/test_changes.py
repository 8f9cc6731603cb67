"""Changing the models of a deployment that keeps running."""

import json
import threading
from collections import defaultdict
from contextlib import contextmanager

import pytest
from confluent_kafka import Producer

from semastream_models import Learner
from tests.servers.process import wait_for
from tests.service.in_process import deploy_here  # noqa: F401
from tests.service.samples import EVENT, LINEAR, assert_each_once, events

NEW = {"kind": "sema", "formula": "y ~ x + (1 | id)"}
GROWN = LINEAR | {"levels": {"arm": ["a", "b", "c", "d"]}}


@pytest.fixture
def deploy(deploy_here):  # noqa: F811
    return deploy_here


@contextmanager
def traffic(deployment):
    """Events flow while the block runs. Gives the list of them."""
    sent, done, producer = [], threading.Event(), Producer(deployment.client | {"enable.idempotence": True})

    def send():
        for event in events(30_000, seed=5):
            producer.produce(deployment.input, json.dumps(event), str(event["id"]))
            sent.append(event)
            if done.wait(0.01):
                return

    (thread := threading.Thread(target=send)).start()
    try:
        yield sent
    finally:
        done.set()
        thread.join()
        assert producer.flush(30) == 0


def roll(deployment, workers):
    for at, worker in enumerate(workers):
        assert worker.stop() == 0
        workers[at] = deployment.serve()


def await_version(workers, number):
    wait_for(
        lambda: all(each.metric("semastream_catalogue_version") == number and each.answers() for each in workers),
        lambda: f"version {number}:\n{workers[0].output}",
    )


def offsets_by_partition(predictions, model):
    found = defaultdict(list)
    for each in predictions:
        if each["model"] == model:
            found[each["source"]["partition"]].append(each["source"]["offset"])
    return {partition: sorted(offsets) for partition, offsets in found.items()}


def counts(deployment):
    return {name: summary["n"] for name, summary in deployment.summary()["models"].items()}


def test_a_roll_adds_a_model_and_a_level_and_going_back_erases_nothing(deploy):
    deployment = deploy({"m": LINEAR, "old": NEW})
    workers = [deployment.serve(), deployment.serve()]
    with traffic(deployment) as sent:
        wait_for(lambda: sum(each.metric("semastream_predictions_total") for each in workers) > 40, "predictions")
        deployment.configure(models={"m": GROWN | {"passthrough": ["x"]}, "new": NEW, "old": None})
        assert deployment.run("check").stdout.splitlines()[-4:] == [
            "note  state: this config appends 'd' to m.levels.arm",
            "note  state: this config changes m.passthrough from the default to ['x']",
            "note  state: this config adds new",
            "note  state: this config removes old, and keeps its state",
        ]
        roll(deployment, workers)
    deployment.produce(late := [EVENT | {"arm": "d"}])
    predictions = deployment.predictions()
    assert_each_once(predictions, sent + late, "m")
    everything, old, new = (offsets_by_partition(predictions, name) for name in ("m", "old", "new"))
    assert {partition: old[partition] + new[partition] for partition in everything} == everything

    deployment.configure(models={"m": LINEAR, "new": None, "old": NEW})
    roll(deployment, workers)
    await_version(workers, 3)
    deployment.produce(last := [EVENT | {"arm": "d"}, EVENT])
    assert_each_once(deployment.predictions(), sent + late + last, "m")
    assert [worker.stop() for worker in workers] == [0, 0]
    assert counts(deployment) == {"m": len(sent) + 3, "old": sum(map(len, old.values())) + 2}
    deployment.configure(models={"new": NEW})
    assert counts(deployment)["new"] == sum(map(len, new.values()))
    assert deployment.dead_letters() == []


def test_a_removed_model_can_be_reset_beside_running_workers(deploy):
    deployment = deploy({"m": LINEAR, "old": NEW})
    workers = [deployment.serve()]
    deployment.produce(sent := events(100))
    deployment.drain()
    assert "take old out of their config" in deployment.run("reset", "old", "--yes", check=False).stderr
    deployment.configure(models={"old": None})
    roll(deployment, workers)
    deployment.run("reset", "old", "--yes")
    deployment.configure(models={"old": LINEAR})
    workers.append(deployment.serve())
    await_version(workers, 4)
    deployment.produce([EVENT])
    assert_each_once(deployment.predictions(), [*sent, EVENT], "m")
    assert [worker.stop() for worker in workers] == [0, 0]
    assert counts(deployment) == {"m": 101, "old": 1}


def test_a_worker_that_restarts_with_the_earlier_config_does_not_undo_a_roll(deploy):
    deployment = deploy({"m": LINEAR})
    assert deployment.serve().stop() == 0
    deployment.configure(models={"new": NEW})
    ahead = deployment.serve()
    deployment.configure(models={"new": None})
    behind = deployment.serve()
    deployment.produce(sent := events(200))
    assert_each_once(deployment.predictions(), sent, "new")
    assert ahead.stop() == 0
    await_version([behind], 3)


def test_an_incompatible_change_stops_only_the_worker_that_brings_it(deploy):
    deployment = deploy({"m": LINEAR})
    running = deployment.serve()
    before = len(list(deployment.read(deployment.config.models_topic)))
    deployment.configure(models={"m": NEW, "more": NEW})
    assert "models.m does not fit" in deployment.run("check", check=False).stderr
    assert "models.m does not fit" in deployment.launch().refusal()
    assert len(list(deployment.read(deployment.config.models_topic))) == before
    assert running.stop() == 0

    # It has learned nothing, so with the workers stopped it may be mended.
    deployment.serve()
    deployment.produce([{"id": 1, "x": 1, "y": 2}])
    assert {each["model"] for each in deployment.predictions()} == {"m", "more"}


def test_a_backfill_learns_the_whole_topic_once_and_publishes_from_one_cut(deploy):
    deployment, history = deploy({"m": LINEAR}), events(20_000, seed=1)
    deployment.configure(kafka={"start_from": "latest"})
    deployment.create_topic(deployment.input, 2)
    deployment.produce([*history, {"_op": "forget", "id": history[0]["id"]}, EVENT | {"x": "bad"}], key="id")
    first = deployment.serve()
    with traffic(deployment) as sent:
        deployment.configure(models={"new": NEW | {"backfill": True}})
        second = deployment.serve()
        assert first.stop() == 0
        wait_for(lambda: second.output.count("backfill of new: live") >= 2, lambda: second.output)
        count = len(sent)
        wait_for(lambda: len(sent) > count + 50, "live events")
    predictions = deployment.predictions()
    assert_each_once(predictions, sent, "m")
    live, new = (offsets_by_partition(predictions, name) for name in ("m", "new"))
    assert new == {partition: offsets[-len(new[partition]) :] for partition, offsets in live.items()}
    assert second.metric("semastream_backfill_remaining_offsets") == 0
    assert sum(each.metric("semastream_backfill_skipped_total") for each in (first, second)) >= 1
    assert second.stop() == 0

    kept = [event for event in history if event["id"] != history[0]["id"]] + sent
    learner = Learner("sema", NEW["formula"])
    learner.learn({field: [event[field] for event in kept] for field in ("id", "x", "y")})
    expected, found = learner.refit("ml"), deployment.summary("--refit", "ml")["models"]["new"]
    assert found["n"] == len(kept)
    assert found["loglik"] == pytest.approx(expected["loglik"], abs=1e-5)
