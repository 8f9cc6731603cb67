"""A saved model goes on as one that never stopped, also when it is spread over shards."""

import json
import zipfile

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from semastream_models import Learner, ModelError
from semastream_models.engine.saving import load, save
from semastream_models.engine.sharding import spread_over_shards
from semastream_models.state.arrays import RESIDUAL
from tests.models.streams import assert_sums_agree, numbers, stream, take
from tests.models.test_every_kind import DRIFTING, MODELS, WITHOUT_ID, decays, each, fading


def learned(model, events=1500):
    learner = Learner(**model)
    learner.learn(stream(events))
    if learner.engine.spec.id_field:
        learner.forget(3)
    return learner


@fading
@decays
@pytest.mark.parametrize("events", [1, 700])
def test_a_loaded_model_equals_one_that_never_stopped(model, decay, events, tmp_path):
    assert_loads_the_same(learned(model | decay, events), tmp_path)


@each(DRIFTING)
@pytest.mark.parametrize("events", [1, 700])
def test_so_does_one_that_drifts(model, events, tmp_path):
    assert_loads_the_same(learned(model, events), tmp_path)


def assert_loads_the_same(learner, tmp_path):
    save(learner.engine, tmp_path / "model", {"note": [1]})
    loaded, extras = load(tmp_path / "model")
    later = learner.rows(stream(500, individuals=80, seed=1) | {"at": 1.7e9 + 60.0 * np.arange(700, 1200)})
    np.testing.assert_allclose(loaded.apply(*later).out, learner.engine.apply(*later).out, rtol=1e-9, atol=1e-12)
    assert numbers(loaded.summary()) == pytest.approx(numbers(learner.summary()), rel=1e-9)
    assert (loaded.summary()["n"], extras) == (learner.summary()["n"], {"note": [1]})


@each({name: model for name, model in (MODELS | WITHOUT_ID).items() if "paper" not in name})
@decays
def test_spreading_over_shards_changes_no_prediction(model, decay):
    learner = learned(model | decay)
    spread = spread_over_shards(learner.engine, 4)
    ids, rows = learner.rows(take(stream(1500), slice(-50, None)), learning=False)
    shards = spread.table.shards_of(ids) if ids else None
    got, expected = spread.apply(ids, rows, shards).out, learner.engine.apply(ids, rows).out
    np.testing.assert_allclose(np.delete(got, RESIDUAL, 1), np.delete(expected, RESIDUAL, 1), rtol=1e-7, atol=1e-9)
    assert numbers(spread.summary()) == pytest.approx(numbers(learner.summary()), rel=1e-6, abs=1e-9)
    if ids:
        assert len(set(shards)) == 4
        assert_sums_agree(spread, 1e-7)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    save(learned(MODELS["sema"], 100).engine, path := tmp_path_factory.mktemp("saved") / "model")
    return path


@settings(max_examples=100)
@given(place=st.floats(0, 1), cut=st.integers(0, 3), inserted=st.binary(max_size=3))
def test_a_damaged_file_is_refused_or_reads_as_the_whole_one(saved, place, cut, inserted):
    whole, damaged = saved.read_bytes(), saved.with_name("damaged")
    at = int(place * len(whole))
    damaged.write_bytes(whole[:at] + inserted + whole[at + cut :])
    try:
        outcome = load(damaged).engine.summary()
    except ModelError as error:
        outcome = str(error).partition(":")[0]
    assert outcome in (load(saved).engine.summary(), f"{damaged} is not a saved learner, or is damaged")


def test_a_newer_format_is_refused_by_name(tmp_path):
    with zipfile.ZipFile(tmp_path / "model", "w") as archive:
        archive.writestr("model.json", json.dumps({"format": 99}))
    with pytest.raises(ModelError, match="has format 99"):
        load(tmp_path / "model")
