"""A fit that should not be taken at face value says so."""

import numpy as np
import pytest

from semastream_models import Learner
from tests.models.streams import LEVELS, stream


def codes(kind, formula, data, levels=None, **options):
    """Those of the live summary and of the refit."""
    learner = Learner(kind, formula, levels, **options)
    learner.learn(data)
    return [[warning["code"] for warning in summary["warnings"]] for summary in (learner.summary(), learner.refit())]


@pytest.mark.parametrize(("kind", "response"), [("sema", "y"), ("logistic", "yes"), ("poisson", "yes")])
def test_a_sound_fit_has_none(kind, response):
    assert codes(kind, f"{response} ~ x + arm + (1 | id)", stream(600), LEVELS) == [[], []]


def test_two_rows_each_cannot_identify_two_effects_and_a_residual():
    data = stream(80) | {"id": np.arange(80) // 2, "x": np.arange(80) % 2}
    assert all("too_few_rows" in found for found in codes("sema", "y ~ x + (x | id)", data))
    assert codes("sema", "y ~ x + (1 | id)", data) == [[], []]


def test_one_row_each_identifies_a_poissons_effects_but_not_a_binary_responses():
    data = stream(300) | {"id": np.arange(300)}
    assert codes("poisson", "yes ~ x + (1 | id)", data) == [[], []]
    assert all("too_few_rows" in found for found in codes("logistic", "yes ~ x + (1 | id)", data))


def test_four_groups_are_few():
    assert codes("sema", "y ~ x + (x || id)", stream(200, individuals=4)) == [["few_groups"]] * 2


@pytest.mark.parametrize(("kind", "value"), [("sema", 3.0), ("logistic", 0.0), ("logistic", 1.0), ("poisson", 0.0)])
def test_a_constant_response(kind, value):
    data = stream(300) | {"y": np.full(300, value)}
    assert all("constant_response" in found for found in codes(kind, "y ~ x + (1 | id)", data))


@pytest.mark.parametrize("term", ["", " + (1 | id)"], ids=["regression", "mixed"])
def test_separation_by_a_covariate(term):
    data = stream(2000)
    assert all("separation" in found for found in codes("logistic", "y ~ x" + term, data | {"y": data["x"] > 0}))


@pytest.mark.parametrize("term", ["", " + (1 | id)"], ids=["regression", "mixed"])
@pytest.mark.parametrize("kind", ["logistic", "poisson"])
def test_a_level_without_ones_is_named(kind, term):
    data, learner = stream(300, individuals=30), Learner(kind, "yes ~ arm" + term, LEVELS)
    learner.engine.keep_events()
    learner.learn(data | {"yes": data["yes"] * (data["arm"] != "c")})
    for summary in (learner.refit(), learner.summary())[: 2 if term else 1]:
        assert [each["message"].partition(":")[0] for each in summary["warnings"]] == ["separation in armc"]
    assert "Warning: separation in armc" in learner.engine.report(summary)


@pytest.mark.parametrize("seed", range(3))
def test_the_live_estimate_for_a_level_of_zero_counts_stays_low(seed):
    data, learner = stream(600, individuals=30, seed=seed), Learner("poisson", "yes ~ arm + (1 | id)", LEVELS)
    data["yes"] = data["yes"] * (data["arm"] != "c")
    for start in range(0, 600, 100):
        learner.learn({name: column[start : start + 100] for name, column in data.items()})
        assert learner.summary()["fixed"]["armc"] < -3.0


def test_the_papers_method_from_a_poor_start_has_not_converged():
    data, start = stream(2000, spread=10.0), {"fixed": {"(Intercept)": 500.0}}
    assert codes("sema", "y ~ x + (1 + x | id)", data, method="paper", start=start) == [["not_converged"], []]
