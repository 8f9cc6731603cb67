"""A learner that release 0.2.0 saved opens to the same estimates, and today's learners predict as well as it did.

What is stored must stay exact. The live path may change, as when parameters are solved at other moments.
"""

import numpy as np
import pytest

from tests.release import fixtures, learners
from tests.release.comparing import FREE, OPTIMUM, assert_kept, only, without

PINNED = fixtures.load("0.2.0", "learners")
EVENTS = PINNED["events"]

SINGLE_PRECISION, EARLY = 1e-6, 0.01
MENDED = {"sema-events": {"icc"}}
"""The release multiplied the individuals' variance by the mean weight."""

models = pytest.mark.parametrize("name", learners.MODELS)


@models
def test_a_saved_learner_opens_to_the_same_estimates(name):
    recorded = PINNED["models"][name]
    pinned, today = (
        without(FREE | MENDED.get(name, set()), recorded["opened"]),
        learners.observe(learners.opened(recorded["file"])),
    )
    assert_kept(pinned.pop("refit"), today["refit"], OPTIMUM)
    # A model's first events are stored raw, and so they follow the live path.
    assert_kept(pinned, today, EARLY if name == "sema-young" else SINGLE_PRECISION)


def assert_as_good(name, pinned, today, events):
    """The same events are counted and held, and the absolute error is at most a twentieth larger."""
    assert_kept(only(["n", "held"], pinned["predictions"]), today["predictions"])
    assert_kept(only(["n", "individuals", "held"], pinned["summary"]), today["summary"])
    response = learners.MODELS[name]["formula"].split()[0]
    observed = np.array([each.get(response, np.nan) for each in events])
    scored = np.isfinite(observed + pinned["predictions"]["predicted"]) & np.equal(pinned["predictions"]["held"], None)
    then, now = (np.abs(each["predictions"]["predicted"] - observed)[scored].mean() for each in (pinned, today))
    assert now <= 1.05 * then


@models
def test_a_saved_learner_goes_on(name):
    recorded = PINNED["models"][name]
    pinned, today = recorded["continued"], learners.go_on(learners.opened(recorded["file"]), EVENTS)
    assert_as_good(name, pinned, today, EVENTS[learners.SAVED_AFTER :])
    if name.startswith("sema") and name != "sema-paper":
        exact = ["fixed", "se", "phi", "sigma2", "loglik"]
        assert_kept(only(exact, pinned["refit"]), today["refit"], OPTIMUM)


@models
def test_a_new_learner_predicts_as_well(name):
    learner, predictions = learners.learn_until_saved(name, EVENTS)
    today = {"predictions": predictions, "summary": learner.summary()}
    assert_as_good(name, PINNED["models"][name]["live"], today, learners.events_until_saved(name, EVENTS))
