"""Changing the shard count loses and doubles nothing, wherever the command is killed."""

import json
import multiprocessing
import os
import signal
import time
from collections import Counter
from contextlib import nullcontext
from itertools import count

import pytest
import redis

from semastream.admin.reshard import reshard
from semastream.config import load
from semastream.kafka.topics import Topics
from semastream.store.redis_store import RedisStateStore
from semastream.worker.catalogue import Catalogue
from semastream_models import Learner
from tests.release import stored
from tests.release.comparing import assert_kept, only
from tests.servers.process import wait_for
from tests.service.in_process import deploy_here  # noqa: F401
from tests.service.samples import EVENT, LINEAR, assert_each_once, events
from tests.service.test_outcomes_served import send

MODELS = {
    "m": LINEAR,
    "crossed": {"formula": "y ~ x + age + (1 | id) + (1 | item)", "remember": ["age"]},
    "drifting": {"formula": "y ~ x + (1 | id)", "drift": True},
    "regression": {"formula": "y ~ x"},
    "paper": {"formula": "y ~ (1 | id)", "method": "paper"},
}
WILD = EVENT | {"id": 7, "x": 1e6, "item": 0, "request": "wild"}
PROBES = [{"id": who, "x": 0.5, "arm": "b", "item": who % 7} for who in range(40)]
STEPS = {
    "planned": (RedisStateStore, "set_resharding", 1),
    "copying": (RedisStateStore, "replace", 2),
    "topic deleted": (Topics, "delete", 1),
    "topic created": (Topics, "create", 1),
    "catalogue written": (Catalogue, "write", 1),
    "renaming": (RedisStateStore, "rename", 3),
    "dropping": (RedisStateStore, "drop_shards", 1),
}
"""Each is reached when a method has been called so many times."""


def rated(seed, *, ages=False):
    """Only the first events give the ages, so the later ones need the remembered ones."""
    drawn = events(600, individuals=40, seed=seed)
    return [
        each | {"item": at % 7, "request": f"{seed}-{at}"} | ({"age": each["id"] % 9} if ages else {})
        for at, each in enumerate(drawn)
    ]


def _die_after(path, step):
    owner, name, calls = STEPS[step]
    original, made = getattr(owner, name), count(1)

    def fatal(*arguments, **options):
        result = original(*arguments, **options)
        if next(made) == calls:
            os.kill(os.getpid(), signal.SIGKILL)
        return result

    setattr(owner, name, fatal)
    reshard(load(path), bool, lambda _: nullcontext(bool))


def kill_reshard(deployment, step):
    """Run the command in a process that is killed at a step."""
    process = multiprocessing.get_context("spawn").Process(target=_die_after, args=(deployment.path, step))
    process.start()
    process.join(120)
    assert process.exitcode == -signal.SIGKILL


def learn(deployment, sent, **options):
    worker = deployment.serve()
    deployment.produce(sent, key="id", **options)
    deployment.drain()
    assert worker.stop() == 0


def observe(deployment):
    """Each model's exact fit and its counts, and what follows the live parameters."""
    exact, live = {}, {}
    for name in MODELS:
        deployment.run("export", name, path := deployment.path.with_suffix(".learner"))
        learner = Learner.load(path)
        summary, asked = learner.summary(), learner.predict(PROBES)
        exact[name] = only(["n", "held", "individuals", "scores"], summary) | {"counts": asked.n.tolist()}
        exact[name]["refit"] = only(["fixed", "se", "phi", "sigma2", "random", "drift"], learner.refit("ml"))
        live[name] = {"predicted": asked.predicted.tolist(), "upper": asked.upper.tolist()}
        if name == "crossed":
            items = learner.effects("item")
            exact[name]["items"] = dict(zip(items["item"], items["n"].tolist(), strict=True))
            exact[name]["traits"] = [learner.individual(who)["traits"] for who in range(40)]
    return exact, live


def shard_keys(deployment):
    with redis.Redis.from_url(deployment.settings["redis"]["url"]) as client:
        return Counter(key.decode().partition("}:")[2] for key in client.scan_iter(f"{deployment.name}:{{*"))


def change(deployment, shards):
    before = observe(deployment)
    deployment.configure(state={"shards": shards})
    assert "semastream reshard" in deployment.launch().refusal()
    for step in STEPS:
        kill_reshard(deployment, step)
        assert "was interrupted" in deployment.run("summary", check=False).stderr
    assert f"has {shards} shards in place of" in deployment.run("reshard", "--yes").stdout
    # Whoever opens a model solves for its parameters once more.
    for was, now, tolerance in zip(before, observe(deployment), (1e-4, 0.01), strict=True):
        assert_kept(was, now, tolerance)
    assert shard_keys(deployment) == {name: 1 if name == "paper" else shards for name in deployment.config.models}


@pytest.mark.slow
@pytest.mark.timeout(900)
def test_from_8_shards_to_32_and_on_to_4_with_a_kill_at_every_step(deploy_here):  # noqa: F811
    deployment, now = deploy_here(MODELS, state={"shards": 8}), int(1000 * time.time())
    deployment.create_topic(clicks := f"{deployment.name}.clicks", 1)
    outcome = {"topic": clicks, "match": "request", "window": "1h", "grace": "1s", "value": 1, "default": 0}
    rate = {"kind": "shrinkage", "formula": "clicked ~ (1 | id)", "outcome": outcome}
    deployment.configure(models={"rate": rate})
    first = rated(0, ages=True)
    send(deployment, clicks, [{"request": each["request"]} for each in first[::4]], timestamp=now)
    learn(deployment, sent := [*first, WILD, {"_op": "forget", "id": "gone"}], timestamp=now)
    for shards in (32, 4):
        change(deployment, shards)
        learn(deployment, more := rated(shards))
        sent += more

    # Every event so far is a request that still waits. A shorter window closes them all.
    assert not list(deployment.read(deployment.config.scored_topic))
    deployment.configure(models={"rate": rate | {"outcome": outcome | {"window": "1s"}}})
    worker = deployment.serve()
    wait_for(lambda: worker.metric("semastream_labelled_total") == 1801, deployment.logs)
    deployment.drain()
    scored = [json.loads(each.value()) for each in deployment.read(deployment.config.scored_topic)]
    assert Counter(each["observed"] for each in scored) == {1: 150, 0: 1651}
    predictions = deployment.predictions()
    assert Counter(each["model"] for each in predictions) == dict.fromkeys(deployment.config.models, 1801)
    for name in ("m", "crossed", "drifting"):
        learned = [each for each in predictions if "held" not in each]
        assert_each_once(learned, [each for each in sent if each["id"] != "gone" and each is not WILD], name)

    deployment.produce([first[0] | {"id": "gone"}], timestamp=now - 1000)
    deployment.drain()
    assert worker.stop() == 0
    assert not deployment.dead_letters()
    summaries = deployment.summary()["models"]
    assert [summaries[name]["n"] for name in ("m", "crossed", "drifting", "rate")] == [1800, 1800, 1800, 1801]


def test_it_refuses_whatever_could_lose_or_double_an_event(deploy_here):  # noqa: F811
    deployment = deploy_here({"m": LINEAR})

    def refusal(*arguments, **options):
        deployment.configure(state={"shards": 3})
        done = deployment.run("reshard", *arguments, check=False, **options)
        deployment.configure(state={"shards": 2})
        assert done.returncode == 1
        return done.stderr

    assert "nothing to reshard" in refusal("--yes")
    learn(deployment, events(100))
    offsets = stored.copy_offsets(deployment, deployment.name, deployment.input)
    deployment.run("backup", backup := deployment.path.with_suffix(".backup"))
    worker = deployment.serve()
    assert "stop them first" in refusal("--yes")
    deployment.produce(events(100, seed=1), key="id")
    deployment.drain()
    assert worker.stop() == 0
    assert "Aborted" in refusal(input="n\n")

    # As if the router had been killed before its last commit, and then the updater before its last snapshot.
    stored.fill_offsets(deployment, deployment.name, deployment.input, offsets, {})
    assert "a worker was killed" in refusal("--yes")
    deployment.run("restore", backup, "--yes")
    assert "has yet to learn" in refusal("--yes")

    learn(deployment, [])
    assert "in Redis and" in deployment.run("check").stdout
    deployment.configure(state={"shards": 3})
    kill_reshard(deployment, "copying")
    deployment.configure(state={"shards": 2})
    assert "has 2 shards already" in deployment.run("reshard").stdout
    assert shard_keys(deployment) == {"m": 2}
    assert deployment.summary()["models"]["m"]["n"] == 200


def test_a_run_that_was_killed_while_switching_can_only_be_finished(deploy_here):  # noqa: F811
    deployment = deploy_here({"m": LINEAR})
    learn(deployment, first := events(200))
    deployment.configure(state={"shards": 3})
    kill_reshard(deployment, "topic deleted")
    assert "was interrupted" in deployment.launch().refusal()
    deployment.configure(state={"shards": 2})
    assert "must be finished first" in deployment.run("reshard", check=False).stderr
    deployment.configure(state={"shards": 3})
    deployment.run("reshard")
    learn(deployment, more := events(200, seed=1))
    assert_each_once(deployment.predictions(), first + more, "m")
