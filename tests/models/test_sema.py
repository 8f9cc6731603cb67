"""The default SEMA against lme4, against plain NumPy, and against the truth."""

from statistics import NormalDist

import numpy as np
import pytest

from semastream_models import Learner
from semastream_models.simulate import condition
from tests import reference
from tests.models.streams import LEVELS, assert_sums_agree, fit_numbers, stream, take

FORMULA = "y ~ x + arm + (1 + x | id)"


def learned(name, shuffle=None):
    frame, formula = reference.data(name, shuffle), reference.LINEAR[name].formula
    learner = Learner("sema", formula, reference.levels(frame, formula))
    learner.learn(frame)
    return learner


def distance(summary, fit):
    """The worst fixed effect's, in standard errors."""
    return (np.abs(np.array(list(summary["fixed"].values())) - fit.fixed) / fit.se).max()


@pytest.mark.parametrize("name", reference.LINEAR)
def test_refits_match_lme4(name):
    learner, expected = learned(name), reference.LINEAR[name]
    for criterion in ("ml", "reml"):
        summary, fit = learner.refit(criterion), getattr(expected, criterion)
        assert list(summary["fixed"]) == expected.terms
        assert summary["loglik"] == pytest.approx(fit.loglik, abs=1e-3)
        assert distance(summary, fit) < 0.01
        np.testing.assert_allclose([*summary["se"].values(), summary["sigma2"]], [*fit.se, fit.sigma2], rtol=0.01)
        np.testing.assert_allclose(summary["phi"], fit.phi, rtol=0.01)
        assert (summary["singular"], summary["converged"]) == (expected.singular, True)


def test_information_criteria_are_those_of_lme4():
    summary = learned("sleepstudy").refit()
    assert (summary["aic"], summary["bic"]) == pytest.approx((1763.94, 1783.10), abs=0.01)


@pytest.mark.parametrize("shuffle", [None, 1, 2, 3])
@pytest.mark.parametrize("name", ["egsingle", "Chem97", "InstEval"])
def test_one_pass_from_a_cold_start_ends_near_lme4(name, shuffle):
    summary, fit = learned(name, shuffle).summary(), reference.LINEAR[name].ml
    assert distance(summary, fit) < 0.25
    np.testing.assert_allclose([summary["phi"][0][0], summary["sigma2"]], [fit.phi[0][0], fit.sigma2], rtol=0.1)
    np.testing.assert_allclose(list(summary["se"].values()), fit.se, rtol=0.1)
    assert summary["loglik"] == pytest.approx(fit.loglik, abs=3)


def test_the_kernel_predicts_what_the_dense_formulas_give():
    data = stream(400, individuals=8)
    beta, phi, sigma2 = np.array([9.0, 1.0, 0.4, 1.2]), np.array([[3.0, 0.4], [0.4, 0.6]]), 1.3
    start = {
        "fixed": dict(zip(["(Intercept)", "x", "armb", "armc"], beta, strict=True)),
        "phi": phi.tolist(),
        "sigma2": sigma2,
    }
    got = Learner("sema", FORMULA, LEVELS, start=start, learn="individuals").learn(data)
    x = np.column_stack([np.ones(400), data["x"], data["arm"] == "b", data["arm"] == "c"])

    def posterior(rows):
        gain = phi @ x[rows, :2].T @ np.linalg.inv(x[rows, :2] @ phi @ x[rows, :2].T + sigma2 * np.eye(len(rows)))
        return gain @ (data["y"][rows] - x[rows] @ beta), phi - gain @ x[rows, :2] @ phi

    for row in range(400):
        own, z = np.flatnonzero(data["id"][: row + 1] == data["id"][row]), x[row, :2]
        (before, spread), (after, _) = posterior(own[:-1]), posterior(own)
        mean, reach = x[row] @ beta + z @ before, NormalDist().inv_cdf(0.975) * np.sqrt(sigma2 + z @ spread @ z)
        expected = [len(own), mean, mean - reach, mean + reach, x[row] @ beta, x[row] @ beta + z @ after, *after]
        np.testing.assert_allclose(np.hstack([field[row] for field in got]), expected, atol=1e-9)


@pytest.mark.parametrize("name", "ABCD")
def test_the_papers_conditions_come_close_to_an_oracle(name):
    scenario = condition(name, seed=11)
    data, known = scenario.draw(50_000), {key: scenario.truth[key] for key in ("fixed", "phi", "sigma2")}
    got, oracle = (
        Learner(**scenario.model).learn(data),
        Learner(**scenario.model, start=known, learn="individuals").learn(data),
    )
    y = data["y"][2000:]
    assert np.abs(y - got.predicted[2000:]).mean() < 1.005 * np.abs(y - oracle.predicted[2000:]).mean()
    assert 0.94 < ((got.lower[2000:] < y) & (y < got.upper[2000:])).mean() < 0.96


def test_early_intervals_allow_for_an_uncertain_beta():
    covered = []
    for seed in range(10):
        scenario = condition("A", seed=seed)
        data = scenario.draw(100)
        got = Learner(**scenario.model).learn(data)
        covered += ((got.lower < data["y"]) & (data["y"] < got.upper))[20:].tolist()
    assert np.mean(covered) > 0.92


def test_the_convergence_measure_falls():
    data, learner = stream(30_000), Learner("sema", FORMULA, LEVELS)
    learner.learn(take(data, slice(1000)))
    early = learner.summary()["convergence"]
    learner.learn(take(data, slice(1000, None)))
    assert all(0 < late < early[key] / 30 for key, late in learner.summary()["convergence"].items())


@pytest.mark.parametrize("criterion", ["ml", "reml"])
def test_after_a_forget_the_refit_is_that_without_the_individual(criterion):
    data, everyone, others = stream(), Learner("sema", FORMULA, LEVELS), Learner("sema", FORMULA, LEVELS)
    everyone.learn(data)
    everyone.forget(data["id"][0])
    others.learn(take(data, data["id"] != data["id"][0]))
    np.testing.assert_allclose(fit_numbers(everyone.refit(criterion)), fit_numbers(others.refit(criterion)), rtol=1e-8)


@pytest.mark.parametrize("decay", [{"half_life": 3000}, {"half_life": "50h", "time": "at"}])
def test_the_error_recovers_from_a_step_change_within_ten_half_lives(decay):
    before, after = stream(30_000, seed=1), stream(36_000, seed=2)
    after["y"] += 5 - 3 * after["x"]
    after["at"] += 60.0 * 30_000
    errors = []
    for options in (decay, {}):
        learner = Learner("sema", FORMULA, LEVELS, **options)
        errors.append([np.abs(learner.learn(data).predicted - data["y"])[-6000:].mean() for data in (before, after)])
    assert errors[0][1] < 1.05 * errors[0][0]
    assert errors[1][1] > 2 * errors[1][0]


def test_sums_still_equal_the_records_after_ten_million_events():
    learner = Learner("sema", FORMULA, LEVELS)
    ids, rows = learner.rows(stream(500_000, individuals=5000))
    random = np.random.default_rng(0)
    for _ in range(20):
        learner.update(ids, rows._replace(y=rows.y + random.normal(size=500_000)))
    assert learner.summary()["n"] == 10_000_000
    assert_sums_agree(learner.engine)


def test_without_a_random_term_it_is_least_squares():
    data, learner = stream(500), Learner("sema", "y ~ x + arm", LEVELS)
    learner.learn(data)
    x = np.column_stack([np.ones(500), data["x"], data["arm"] == "b", data["arm"] == "c"])
    beta, (squares,), *_ = np.linalg.lstsq(x, data["y"])
    errors = np.sqrt(np.linalg.inv(x.T @ x).diagonal() * squares / 496)
    for summary in (learner.summary(), learner.refit("reml")):
        np.testing.assert_allclose(fit_numbers(summary)[:9], [*beta, *errors, squares / 496], rtol=1e-9)


def test_descriptives_are_exact():
    data, learner = stream(), Learner("sema", "y ~ at * arm + x + (1 | id)", LEVELS)
    learner.learn(data)
    got, y = learner.engine.describe(), data["y"]
    for name in ("y", "x", "at"):
        assert (got["means"][name], got["variances"][name]) == pytest.approx(
            (data[name].mean(), data[name].var(ddof=1))
        )
        assert got["correlations"]["y"][name] == pytest.approx(np.corrcoef(y, data[name])[0, 1])
    between = sum((data["arm"] == level).sum() * (y[data["arm"] == level].mean() - y.mean()) ** 2 for level in "abc")
    assert got["eta2"] == {"arm": pytest.approx(between / (3000 * y.var()))}


@pytest.mark.parametrize("shuffle", [None, *range(6)])
def test_live_estimates_on_three_groups_find_the_higher_of_two_peaks(shuffle):
    learner = Learner("sema", reference.IRIS_FORMULA)
    learner.learn(reference.iris(shuffle))
    assert distance(learner.summary(), reference.IRIS) < 0.25
    np.testing.assert_allclose(learner.summary()["phi"], reference.IRIS.phi, rtol=0.1)


@pytest.mark.parametrize("terms", ["(Days || Subject)", "(1 | Subject) + (0 + Days | Subject)"])
def test_independent_effects_match_lme4(terms):
    learner = Learner("sema", f"Reaction ~ Days + {terms}")
    learner.learn(reference.data("sleepstudy", 1))
    for summary, tolerance in ((learner.refit(), 1e-4), (learner.summary(), 0.03)):
        np.testing.assert_allclose(summary["phi"], np.diag([584.2657, 33.63265]), rtol=tolerance)
        assert [(term["group"], term["terms"]) for term in summary["random"]] == [
            ("Subject", ["(Intercept)"]),
            ("Subject.1", ["Days"]),
        ]
    assert (learner.refit()["loglik"], learner.refit()["aic"]) == pytest.approx((-876.00163, 1762.00326), abs=1e-3)
    assert "Subject.1  Days" in str(learner)


@pytest.mark.parametrize("unit", [1.0, 1e-6, 1e6])
def test_prior_weights_match_lme4_in_any_unit(unit):
    frame, learner = reference.data("sleepstudy", 1), Learner("sema", "Reaction ~ Days + (Days | Subject)", weights="w")
    learner.learn(frame.assign(w=unit * (1 + frame["Days"] % 3)))
    phi, errors = [[643.1307, -14.3576], [-14.3576, 40.14924]], [6.869308, 1.62355]
    fit = reference.Fit([249.9507, 10.67737], errors, phi, unit * 1011.624, -871.020486)
    for summary, tolerance in ((learner.refit(), 1e-3), (learner.summary(), 0.05)):
        assert distance(summary, fit) < tolerance
        assert (summary["phi"][0][0], summary["sigma2"]) == pytest.approx((phi[0][0], fit.sigma2), rel=tolerance)
        assert summary["loglik"] == pytest.approx(fit.loglik, abs=10 * tolerance)
    assert learner.refit("reml")["loglik"] == pytest.approx(-866.771773, abs=1e-3)
    assert_sums_agree(learner.engine)


def test_a_weight_narrows_an_interval():
    data, learner = stream(6000), Learner("sema", FORMULA, LEVELS, weights="w")
    data["w"] = np.where(data["x"] > 0, 1.0, 0.04)
    data["y"] += np.random.default_rng(1).normal(size=6000) * np.sqrt(1 / data["w"] - 1)
    got = learner.learn(data)
    covered = ((got.lower < data["y"]) & (data["y"] < got.upper))[1000:]
    assert [covered[side].mean() for side in (data["x"][1000:] > 0, data["x"][1000:] < 0)] == pytest.approx(
        [0.95] * 2, abs=0.015
    )


@pytest.mark.parametrize("method", ["default", "paper"])
def test_an_offset_is_taken_from_the_response_and_added_to_the_prediction(method):
    data = stream(300)
    data["known"] = 100 * (data["x"] - data["x"][0]) ** 2
    got = Learner("sema", "y ~ x + offset(known) + (1 | id)", method=method).learn(
        data | {"y": data["y"] + data["known"]}
    )
    expected = Learner("sema", "y ~ x + (1 | id)", method=method).learn(data)
    np.testing.assert_allclose(got.predicted - data["known"], expected.predicted, atol=1e-6)


def test_the_report_names_the_scale_of_a_transformed_response():
    learner = Learner("sema", "log(Reaction) ~ Days + (1 | Subject)")
    learner.learn(reference.data("sleepstudy"))
    assert "predictions are on the scale of log(Reaction)" in str(learner)
