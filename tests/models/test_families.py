"""Each family's functions against SciPy's distributions and dense quadrature."""

import itertools
from functools import cache

import numpy as np
import pytest
from scipy import special, stats

from semastream_models.families.binomial import BINOMIAL
from semastream_models.families.counts import NEGATIVE_BINOMIAL, POISSON
from semastream_models.numeric.jit import kernel

LIKELIHOODS = {family.name: family for family in (BINOMIAL, POISSON, NEGATIVE_BINOMIAL)}
ALPHA = {"binomial": 0.0, "poisson": 0.0, "negative_binomial": 0.7}
RESPONSES = {
    "binomial": [(0.0, 1.0), (1.0, 1.0), (0.25, 4.0), (0.0, 30.0), (0.9, 1000.0)],
    "poisson": [(0.0, 1.0), (1.0, 1.0), (7.0, 2.0), (5000.0, 1.0)],
    "negative_binomial": [(0.0, 1.0), (1.0, 1.0), (7.0, 2.0), (5000.0, 1.0)],
}


def log_likelihood(family, y, weight, eta, alpha):
    if family == "binomial":
        return stats.binom.logpmf(round(y * weight), weight, special.expit(eta))
    if family == "poisson":
        return weight * stats.poisson.logpmf(y, np.exp(eta))
    return weight * stats.nbinom.logpmf(y, 1 / alpha, 1 / (1 + alpha * np.exp(eta)))


@cache
def compiled(family):
    site, spread = LIKELIHOODS[family].site, LIKELIHOODS[family].spread

    @kernel
    def both(y, weight, mean, variance, alpha):
        own, evidence = np.full(1, alpha), np.zeros(2)
        found = site(y, weight, mean, variance, own, evidence)
        return (*found[:], evidence[0], evidence[1]), spread(y, weight, 0.5, mean, variance, own)[:2]

    return both


@pytest.mark.parametrize("family", RESPONSES)
def test_the_density_and_its_derivatives_are_scipys(family):
    eta, alpha = np.array([[0.499, 0.5, 0.501]]), ALPHA[family]
    for y, weight in RESPONSES[family]:
        arguments = np.array([y]), np.array([weight])
        value, slope, curvature, _ = LIKELIHOODS[family].evaluate(*arguments, eta, np.array([alpha]))[:, 0, 1]
        low, middle, high = log_likelihood(family, y, weight, eta[0], alpha)
        assert value + LIKELIHOODS[family].normaliser(*arguments, np.array([alpha])) == pytest.approx(middle)
        assert [slope, curvature] == pytest.approx([(high - low) / 2e-3, (2 * middle - low - high) / 1e-6], rel=1e-4)


@pytest.mark.parametrize("family", RESPONSES)
def test_the_density_keeps_falling_however_large_the_linear_predictor(family):
    eta = np.array([[20.0, 99.0, 101.0, 1e3, 1e9]])
    y = 0.5 if family == "binomial" else 7.0
    value = LIKELIHOODS[family].evaluate(np.array([y]), np.ones(1), eta, np.array([ALPHA[family]]))[0, 0]
    assert (np.diff(value) <= 0).all()


@pytest.mark.parametrize("family", RESPONSES)
def test_a_site_moves_the_belief_as_the_response_does(family):
    grid, alpha = np.linspace(-20, 20, 40_001), ALPHA[family]
    for (y, weight), mean, variance in itertools.product(RESPONSES[family], (-3.0, 1.0), (0.03, 0.5, 4.0)):
        precision, response, constant, information, target = compiled(family)(y, weight, mean, variance, alpha)[0]
        prior = stats.norm.logpdf(grid, mean, np.sqrt(variance)) + np.log(1e-3)
        true = prior + log_likelihood(family, y, weight, grid, alpha)
        posterior = special.softmax(true)
        centre, deviation = posterior @ grid, np.sqrt(np.cov(grid, aweights=posterior, ddof=0))
        matched = 1 / (1 / variance + precision)
        assert matched * (mean / variance + precision * response) == pytest.approx(centre, abs=0.01 * deviation)
        assert np.sqrt(matched) == pytest.approx(deviation, rel=0.01)
        site = prior + constant - precision * (response - grid) ** 2 / 2
        assert special.logsumexp(site) == pytest.approx(special.logsumexp(true), abs=0.005)
        if alpha:
            nearby = special.logsumexp(prior + log_likelihood(family, y, weight, grid, alpha + 1e-6))
            score = (nearby - special.logsumexp(true)) / 1e-6
            assert target - information * alpha == pytest.approx(score, rel=0.01, abs=0.005)


@pytest.mark.parametrize("alpha", [0.0, 0.05, 0.5, 2.0, 10.0])
def test_the_interval_of_a_count_covers_95_per_cent_and_little_more(alpha):
    normal = stats.norm.ppf(np.linspace(0.0005, 0.9995, 1000))
    for mean, variance in itertools.product((-4.0, -1.0, 0.0, 1.0, 3.0, 8.0), (0.0, 0.1, 1.0, 4.0)):
        lower, upper = compiled("negative_binomial" if alpha else "poisson")(0.0, 1.0, mean, variance, alpha)[1]
        mu = np.exp(mean + np.sqrt(variance) * normal)
        counts = stats.nbinom(1 / alpha, 1 / (1 + alpha * mu)) if alpha else stats.poisson(mu)
        assert (counts.cdf(upper) - counts.cdf(lower - 1)).mean() > 0.94
        assert (counts.cdf(upper - 2) - counts.cdf(lower + 1)).mean() < 0.98
