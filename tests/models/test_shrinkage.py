import numpy as np
import pytest
from scipy.optimize import minimize_scalar

from semastream_models import Learner, ModelError
from semastream_models.simulate import response_rates

# The thesis's Table 3.2 at 10,000 events, with (3.7) corrected: centred, skewed, and a mixture.
TABLE = {
    "james_stein": (0.0073, 0.0040, 0.0057),
    "beta_binomial": (0.0070, 0.0034, 0.0054),
    "heuristic": (0.0081, 0.0040, 0.0109),
}
FORMULA = "answered ~ (1 | person)"


@pytest.mark.parametrize("estimator", TABLE)
def test_table_3_2(estimator):
    for shape, expected in zip(("centred", "skewed", "mixture"), TABLE[estimator], strict=True):
        errors = []
        for seed in range(10):
            scenario = response_rates(shape, seed=seed)
            learner, rates = Learner(**scenario.model, estimator=estimator), scenario.truth["rates"]
            learner.learn(scenario.draw(10_000))
            errors.append(np.square(learner.predict({"person": list(rates)}).predicted - list(rates.values())).mean())
        assert np.mean(errors) == pytest.approx(expected, rel=0.1)


@pytest.mark.parametrize("estimator", [*TABLE, "ml"])
def test_each_estimator_equals_its_offline_form(estimator):
    data, learner = response_rates(individuals=100).draw(3000), Learner("shrinkage", FORMULA, estimator=estimator)
    learner.learn(data)
    people, who, n = np.unique(data["person"], return_inverse=True, return_counts=True)
    p, mean, count = np.bincount(who, data["answered"]) / n, data["answered"].mean(), len(n)
    w, noise = np.sqrt(n.mean()) * (np.arcsin(1 - 2 * p) - np.arcsin(1 - 2 * mean)), n.mean() / n  # (3.4)
    s2 = count * (n * (p - mean) ** 2).sum() / ((count - 1) * n.sum())
    m = (mean * (1 - mean) - s2) / (s2 - mean * (1 - mean) * (1 / n).mean())  # (3.16)
    tau2 = minimize_scalar(lambda t: ((w - w.mean()) ** 2 / (noise + t) + np.log(noise + t)).sum(), bounds=(0, 50)).x
    factor = {
        "beta_binomial": m / (m + n),
        "heuristic": 1 / np.sqrt(n),
        "james_stein": (count - 2) / ((w - w.mean()) ** 2 / noise).sum(),
        "ml": noise / (noise + tau2),
    }[estimator]
    expected = (1 - factor) * p + factor * mean
    if estimator in ("james_stein", "ml"):
        expected = (
            1 - np.sin(((1 - factor) * w + factor * w.mean()) / np.sqrt(n.mean()) + np.arcsin(1 - 2 * mean))
        ) / 2
    np.testing.assert_allclose(
        learner.predict({"person": people}).predicted, expected, atol=1e-3 if estimator == "ml" else 1e-10
    )


def test_individuals_more_alike_than_chance_are_pooled():
    learner = Learner("shrinkage", FORMULA)
    learner.learn({"person": np.repeat(np.arange(50), 10), "answered": np.tile([0, 1], 250)})
    got = learner.learn({"person": [0], "answered": [1]})
    assert got.updated == pytest.approx(got.population, abs=0.002)


def test_a_crowd_of_single_visits_does_not_hide_real_differences():
    random, learner = np.random.default_rng(0), Learner("shrinkage", FORMULA)
    regulars = np.repeat(np.arange(100), 100)
    learner.learn({"person": regulars, "answered": random.random(10_000) < np.where(regulars % 2, 0.7, 0.3)})
    learner.learn({"person": np.arange(100, 1100), "answered": random.integers(2, size=1000)})
    assert learner.predict({"person": np.arange(1, 100, 2)}).predicted.mean() > 0.67


def test_covariates_are_refused_with_the_way_forward():
    with pytest.raises(ModelError, match='use kind = "logistic"'):
        Learner("shrinkage", "y ~ x + (1 | id)")
