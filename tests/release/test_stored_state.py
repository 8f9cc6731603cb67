"""What each release left in Redis, in Kafka and in a backup opens whole, and a worker goes on from it."""

import copy

import msgspec
import numpy as np
import pytest

from semastream_models.runtime import Engine
from tests.release import fixtures, observing, stored
from tests.release.comparing import EXACT, FREE, OPTIMUM, assert_kept, only, without
from tests.release.scenario import MODELS, NAME, SECTIONS
from tests.servers.process import wait_for

STATE, SEEN = ({release: fixtures.load(release, part) for release in MODELS} for part in ("state", "seen"))

APPROXIMATE = 0.05
"""The `logistic` of 0.1.0 was improved on. Its estimates may move by so much, and its counts not at all."""

ORDER_FREE = ["sema", "sema-time", "regression", "added-later", "shrinkage", "shrinkage-time", "crossed"]
"""The models whose exact fit does not depend on the order in which the shards take turns."""

releases = pytest.mark.parametrize("release", MODELS)


def assert_models_kept(release, pinned, today, tolerance=EXACT):
    for name, model in MODELS[release].items():
        improved = release == "0.1.0" and model.get("kind") == "logistic"
        assert_kept(without(FREE, pinned[name]), today[name], APPROXIMATE if improved else tolerance, name)


def assert_summaries_kept(release, deployment, *, served=False):
    for which, today in observing.summaries(deployment).items():
        pinned = copy.deepcopy(SEEN[release]["summaries"][which]["models"])
        for name, model in MODELS[release].items():
            if served and which == "live" and name.startswith("crossed"):
                # Each solve of a crossed model is one more step towards its optimum, and the worker took one.
                pinned[name] = only(["n", "held", "individuals"], pinned[name])
            if release != "0.1.0" or model.get("kind") != "logistic":
                continue
            phi = pinned[name].pop("phi")
            if which == "live":
                assert_kept(phi, today["models"][name]["phi"], EXACT, name)
            else:
                # The release had no refit for this kind, and gave the live estimates, whose Φ leans on a prior.
                pinned[name]["estimate"] = "ml"
        searched = which == "refit" and release != "0.1.0"
        assert_models_kept(release, pinned, today["models"], OPTIMUM if searched else EXACT)


@releases
def test_records_and_snapshots_give_the_same_summaries(deploy, release):
    deployment = deploy(MODELS[release], **SECTIONS)
    stored.fill_redis(deployment, STATE[release]["redis"])
    assert_summaries_kept(release, deployment)


def test_two_blocks_of_a_layout_that_changed_places_would_be_noticed(deploy):
    deployment = deploy(MODELS["0.1.0"], **SECTIONS)
    layout = Engine(deployment.config.models["sema"].spec).estimator.layouts.sums
    hashes = copy.deepcopy(STATE["0.1.0"]["redis"])
    fields = hashes[f"{NAME}:{{{NAME}:0}}:sema".encode()]
    snapshot = msgspec.msgpack.decode(fields[b"\xffsnapshot"][stored.ENVELOPE_BYTES :])
    sums = np.frombuffer(snapshot["sums"]).copy()
    sums[layout["b"]], sums[layout["uu"]] = sums[layout["uu"]].copy(), sums[layout["b"]].copy()
    fields[b"\xffsnapshot"] = stored.in_envelope(msgspec.msgpack.encode(snapshot | {"sums": sums.tobytes()}))
    stored.fill_redis(deployment, hashes)
    with pytest.raises(AssertionError, match="differences from the release"):
        assert_summaries_kept("0.1.0", deployment)


@releases
def test_a_backup_gives_the_same_lookups_and_survives_being_written_again(deploy, tmp_path, release):
    deployment = deploy(MODELS[release], **SECTIONS | {"kafka": {"start_from": "earliest"}})
    (backup := tmp_path / "backup").write_bytes(STATE[release]["backup"])
    deployment.run("restore", backup)
    worker = deployment.serve()
    assert_models_kept(release, SEEN[release]["lookups"], observing.lookups(deployment, worker))
    assert worker.stop() == 0
    assert_summaries_kept(release, deployment, served=True)


@releases
@pytest.mark.parametrize("redis", ["kept", "wiped"])
def test_a_worker_takes_over_from_a_release_that_crashed(deploy, release, redis):
    """Beyond the snapshot lie packets that were published, packets that were not, and some that will be sent again."""
    deployment = deploy(MODELS[release], **SECTIONS)
    stored.fill_redis(deployment, STATE[release]["redis"] if redis == "kept" else {})
    stored.fill_kafka(deployment, STATE[release])

    worker = deployment.serve()
    for model, today in observing.predictions(deployment).items():
        pinned = SEEN[release]["predictions"][model]
        assert today.keys() == pinned.keys(), model
        for place, prediction in pinned.items():
            assert today[place].keys() >= prediction.keys()
            assert_kept(only(["id", "n", "observed", "held", "note", "source"], prediction), today[place], where=model)
    letters = observing.dead_letters(deployment)
    assert letters.keys() == SEEN[release]["dead letters"].keys()
    for place, headers in SEEN[release]["dead letters"].items():
        assert letters[place].keys() >= headers.keys()
        assert_kept(without({"deployment", "source.timestamp"}, headers), letters[place], where=place)
    assert_kept(SEEN[release]["routes"], observing.routes(worker))
    if redis == "kept":
        wait_for(lambda: "semastream_topic_missing{" in worker.get("/metrics")[1], "the worker to look at its topics")
        assert_kept(SEEN[release]["metrics"], observing.metrics(worker))
    assert worker.stop() == 0

    pinned, today = SEEN[release]["final summaries"]["refit"], deployment.summary("--refit", "reml")
    assert today["rejected"] == pinned["rejected"]
    for model, fit in pinned["models"].items():
        exact = ["fixed", "se", "phi", "sigma2", "loglik", "rate"] if model in ORDER_FREE else []
        assert_kept(only(["n", "held", "individuals", *exact], fit), today["models"][model], 1e-5, model)
