import numpy as np
import pytest
from scipy.special import expit

from semastream_models import Learner
from semastream_models.simulate import clicks
from tests import reference
from tests.models.streams import log_loss, stream


@pytest.mark.parametrize("shuffle", [None, 1, 2, 3])
def test_one_pass_comes_close_to_glmer(shuffle):
    frame, fit = reference.data("VerbAgg", shuffle), reference.GLMER
    learner = Learner("logistic", reference.GLMER_FORMULA, reference.levels(frame, reference.GLMER_FORMULA))
    assert log_loss(frame["r2"], learner.learn(frame).predicted) <= 0.550
    summary = learner.summary()
    assert (np.abs(np.array(list(summary["fixed"].values())) - fit.fixed) < fit.se).all()
    np.testing.assert_allclose(summary["phi"], fit.phi, rtol=0.15)
    np.testing.assert_allclose(list(summary["se"].values()), fit.se, rtol=0.1)
    assert summary["loglik"] == pytest.approx(fit.loglik, rel=0.01)


@pytest.mark.parametrize("individuals", [1000, 20_000])
def test_probabilities_are_calibrated_at_a_click_rate_of_one_per_cent(individuals):
    scenario = clicks(individuals, seed=5, intercept=-5.3)
    data = scenario.draw(400_000)
    y, predicted = data["clicked"], Learner(**scenario.model).learn(data).predicted
    assert y.mean() == pytest.approx(0.01, abs=0.002)
    assert predicted.mean() == pytest.approx(y.mean(), rel=0.05)
    for fifth in np.split(predicted.argsort(), 5):
        assert y[fifth].mean() == pytest.approx(predicted[fifth].mean(), rel=0.2)


def test_random_slopes_are_recovered():
    learner = Learner("logistic", "yes ~ x + (x | id)")
    learner.learn(stream(60_000, individuals=1000))
    np.testing.assert_allclose(np.diag(learner.summary()["phi"]), [4.0, 0.49], rtol=0.25)


def test_the_kernel_matches_moments_as_dense_quadrature_does():
    start = {"fixed": {"(Intercept)": -0.7}, "phi": [[2.0]]}
    outcomes = [1, 0, 0, 1, 1, 1, 0, 1, 1, 1]
    learner = Learner("logistic", "y ~ (1 | id)", start=start, learn="individuals", recent_events=0)
    got = learner.learn({"id": [0] * 10, "y": outcomes})
    grid, mean, variance = np.linspace(-15, 15, 6001), -0.7, 2.0
    for row, y in enumerate(outcomes):
        prior = np.exp(-((grid - mean) ** 2) / variance / 2)
        interval = expit(mean + np.array([-1, 1]) * 1.959964 * np.sqrt(variance))
        assert [got.predicted[row], got.lower[row], got.upper[row]] == pytest.approx(
            [np.average(expit(grid), weights=prior), *interval], abs=1e-6
        )
        posterior = prior * expit(grid if y else -grid)
        mean = np.average(grid, weights=posterior)
        variance = np.average((grid - mean) ** 2, weights=posterior)
        assert got.details[row, 0] == pytest.approx(mean + 0.7, abs=1e-6)
