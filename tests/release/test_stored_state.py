"""What the first release left in Redis, in Kafka and in a backup opens whole, and a worker goes on from it."""

import copy

import msgspec
import numpy as np
import pytest

from semastream_models.runtime import Engine
from tests.release import fixtures, observing, stored
from tests.release.comparing import EXACT, assert_kept, only
from tests.release.scenario import MODELS, NAME, SECTIONS

STATE, SEEN = fixtures.load("0.1.0", "state"), fixtures.load("0.1.0", "seen")

APPROXIMATE = 0.05
"""`logistic` is an approximation that may be improved. Its estimates may move by so much, and its counts not at all."""

ORDER_FREE = ["sema", "sema-time", "regression", "added-later", "shrinkage", "shrinkage-time"]
"""The models whose exact fit does not depend on the order in which the shards take turns."""


def assert_models_kept(pinned, today):
    for name, model in MODELS.items():
        assert_kept(pinned[name], today[name], APPROXIMATE if model.get("kind") == "logistic" else EXACT, name)


def assert_summaries_kept(deployment):
    for which, today in observing.summaries(deployment).items():
        pinned = copy.deepcopy(SEEN["summaries"][which]["models"])
        for name, model in MODELS.items():
            if model.get("kind") != "logistic":
                continue
            phi = pinned[name].pop("phi")
            if which == "live":
                assert_kept(phi, today["models"][name]["phi"], EXACT, name)
            else:
                # The release had no refit for this kind, and gave the live estimates, whose Φ leans on a prior.
                pinned[name]["estimate"] = "ml"
        assert_models_kept(pinned, today["models"])


def test_records_and_snapshots_give_the_same_summaries(deploy):
    deployment = deploy(MODELS, **SECTIONS)
    stored.fill_redis(deployment, STATE["redis"])
    assert_summaries_kept(deployment)


def test_two_blocks_of_a_layout_that_changed_places_would_be_noticed(deploy):
    deployment = deploy(MODELS, **SECTIONS)
    layout = Engine(deployment.config.models["sema"].spec).estimator.layouts.sums
    hashes = copy.deepcopy(STATE["redis"])
    fields = hashes[f"{NAME}:{{{NAME}:0}}:sema".encode()]
    snapshot = msgspec.msgpack.decode(fields[b"\xffsnapshot"][stored.ENVELOPE_BYTES :])
    sums = np.frombuffer(snapshot["sums"]).copy()
    sums[layout["b"]], sums[layout["uu"]] = sums[layout["uu"]].copy(), sums[layout["b"]].copy()
    fields[b"\xffsnapshot"] = stored.in_envelope(msgspec.msgpack.encode(snapshot | {"sums": sums.tobytes()}))
    stored.fill_redis(deployment, hashes)
    with pytest.raises(AssertionError, match="differences from the release"):
        assert_summaries_kept(deployment)


def test_a_backup_gives_the_same_lookups_and_survives_being_written_again(deploy, tmp_path):
    deployment = deploy(MODELS, **SECTIONS | {"kafka": {"start_from": "earliest"}})
    (backup := tmp_path / "backup").write_bytes(STATE["backup"])
    deployment.run("restore", backup)
    worker = deployment.serve()
    assert_models_kept(SEEN["lookups"], observing.lookups(worker))
    assert worker.stop() == 0
    assert_summaries_kept(deployment)


@pytest.mark.parametrize("redis", ["kept", "wiped"])
def test_a_worker_takes_over_from_a_release_that_crashed(deploy, redis):
    """Beyond the snapshot lie packets that were published, packets that were not, and some that will be sent again."""
    deployment = deploy(MODELS, **SECTIONS)
    name = deployment.name
    stored.fill_redis(deployment, STATE["redis"] if redis == "kept" else {})
    stored.fill_topic(deployment, deployment.input, STATE["input topic"])
    stored.fill_topic(deployment, f"{name}.shards", STATE["shard topic"], **{"retention.bytes": "-1"})
    stored.fill_topic(deployment, f"{name}.models", STATE["models topic"], **{"cleanup.policy": "compact"})
    stored.fill_offsets(deployment, name, deployment.input, STATE["router offsets"])
    stored.fill_offsets(deployment, f"{name}.updater", f"{name}.shards", STATE["updater offsets"])

    worker = deployment.serve()
    for model, today in observing.predictions(deployment).items():
        pinned = SEEN["predictions"][model]
        assert today.keys() == pinned.keys(), model
        for place, prediction in pinned.items():
            assert today[place].keys() >= prediction.keys()
            assert_kept(only(["id", "n", "observed", "note", "source"], prediction), today[place], where=model)
    letters = observing.dead_letters(deployment)
    assert letters.keys() == SEEN["dead letters"].keys()
    assert_kept(SEEN["dead letters"], letters)
    assert_kept(SEEN["routes"], observing.routes(worker))
    if redis == "kept":
        assert_kept(SEEN["metrics"], observing.metrics(worker))
    assert worker.stop() == 0

    pinned, today = SEEN["final summaries"]["refit"], deployment.summary("--refit", "reml")
    assert today["rejected"] == pinned["rejected"]
    for model, fit in pinned["models"].items():
        exact = ["fixed", "se", "phi", "sigma2", "loglik", "rate"] if model in ORDER_FREE else []
        assert_kept(only(["n", "individuals", *exact], fit), today["models"][model], 1e-5, model)
