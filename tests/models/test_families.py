"""Each family's functions against SciPy's distributions and dense quadrature, and the values that it takes."""

import itertools
from functools import cache
from typing import NamedTuple

import numpy as np
import pytest
from scipy import special, stats

from semastream_models import Learner, ModelError
from semastream_models.estimators.registry import define
from semastream_models.families.advice import better_kind
from semastream_models.families.base import Spread
from semastream_models.numeric.jit import kernel
from semastream_models.simulate import SCENARIOS

STARS = {"levels": {"y": ["1", "2", "3", "4"]}}
THRESHOLDS = [-1.0, 0.5, 0.8]


class Case(NamedTuple):
    model: dict
    own: list
    responses: list
    """With their weights."""
    log_likelihood: object
    """Of (y, weight, η)."""
    draw: object = None
    """From (random, η), if the interval is for the response."""


def binomial(link, inverse):
    responses = [(0.0, 1.0), (1.0, 1.0), (0.25, 4.0), (0.0, 30.0), (0.9, 1000.0)]
    model = {"kind": "logistic", "link": link}
    return Case(model, [0.0], responses, lambda y, w, eta: stats.binom.logpmf(round(y * w), w, inverse(eta)))


def counts(kind, own, given, share=0.0):
    def log_likelihood(y, weight, eta):
        count = np.log1p(-share) + given(eta).logpmf(y)
        return weight * (np.logaddexp(np.log(share), count) if share and not y else count)

    def draw(random, eta):
        return given(eta).rvs(random_state=random) * (random.random(len(eta)) >= share)

    responses = [(0.0, 1.0), (1.0, 1.0), (7.0, 2.0), (5000.0, 1.0)]
    return Case({"kind": kind, "zero_inflated": share > 0}, own, responses, log_likelihood, draw)


def continuous(kind, own, responses, given):
    return Case(
        {"kind": kind},
        own,
        [(y, 1.0) for y in responses] + [(responses[1], 2.0)],
        lambda y, weight, eta: weight * given(eta).logpdf(y),
        lambda random, eta: given(eta).rvs(random_state=random),
    )


def poisson(eta):
    return stats.poisson(np.exp(eta))


def negative_binomial(eta):
    return stats.nbinom(1 / 0.7, 1 / (1 + 0.7 * np.exp(eta)))


def tweedie(y, weight, eta, dispersion=1.5, power=1.4):
    rate, shape = np.exp((2 - power) * eta) / (dispersion * (2 - power)), (2 - power) / (power - 1)
    number = np.arange(1, 80)[:, None]
    terms = stats.poisson.logpmf(number, rate) + stats.gamma.logpdf(y, number * shape, scale=np.exp(eta) / rate / shape)
    return weight * (special.logsumexp(terms, axis=0) if y else -rate)


def draw_tweedie(random, eta):
    rate = np.exp(0.6 * eta) / (1.5 * 0.6)
    return random.gamma(1.5 * random.poisson(rate), np.exp(eta) / rate / 1.5)


def ordinal(y, weight, eta, thresholds=THRESHOLDS):
    cuts = [-np.inf, *thresholds, np.inf]
    return weight * np.log(special.expit(cuts[int(y)] - eta) - special.expit(cuts[int(y) - 1] - eta))


CASES = {
    "logit": binomial("logit", special.expit),
    "probit": binomial("probit", special.ndtr),
    "cloglog": binomial("cloglog", lambda eta: -np.expm1(-np.exp(eta))),
    "poisson": counts("poisson", [0.0], poisson),
    "negative_binomial": counts("negative_binomial", [0.7], negative_binomial),
    "zero_inflated": counts("negative_binomial", [0.7, 0.3], negative_binomial, 0.3),
    "gamma": continuous("gamma", [0.4], [0.01, 2.0, 300.0], lambda eta: stats.gamma(2.5, scale=np.exp(eta) / 2.5)),
    "beta": continuous(
        "beta", [0.1], [0.02, 0.4, 0.9], lambda eta: stats.beta(10 * special.expit(eta), 10 * special.expit(-eta))
    ),
    "tweedie": Case({"kind": "tweedie"}, [1.5, 1.4], [(0.0, 1.0), (0.3, 2.0), (40.0, 1.0)], tweedie, draw_tweedie),
    "ordinal": Case(
        {"kind": "ordinal", **STARS},
        [*THRESHOLDS, 1.0, 2.0, 3.0, 4.0],
        [(1.0, 1.0), (2.0, 3.0), (3.0, 1.0), (4.0, 1.0)],
        ordinal,
        lambda random, eta: 1 + np.searchsorted(THRESHOLDS, eta + random.logistic(size=len(eta))),
    ),
}
every_family = pytest.mark.parametrize("name", CASES)


class Found(NamedTuple):
    density: tuple
    log_normaliser: float
    site: tuple
    evidence: np.ndarray
    predicted: float
    spread: Spread


@cache
def probe(name):
    """All of a family's parts in one kernel, which compiles faster than one for each."""
    family = define(formula="y ~ 1", **CASES[name].model).family
    density, normaliser, site, mean_of, spread = (
        getattr(family, part) for part in ("density", "log_normaliser", "site", "mean", "spread")
    )

    @kernel
    def run(y, weight, mean, variance, own, evidence):
        predicted = mean_of(mean, variance, own)
        return (
            density(y, mean, own)[:],
            normaliser(y, weight, own),
            site(y, weight, mean, variance, own, evidence)[:],
            predicted,
            spread(y, weight, predicted, mean, variance, own)[:],
        )

    def found(y, weight, mean, variance, own=CASES[name].own):
        evidence = np.zeros(family.parameters.evidence)
        *first, predicted, spreads = run(y, weight, float(mean), variance, np.array(own), evidence)
        return Found(*first, evidence, predicted, Spread(*spreads))

    return found


@every_family
def test_the_density_and_its_derivatives_are_scipys(name):
    for y, weight in CASES[name].responses:
        found = probe(name)(y, weight, 0.5, 1.0)
        value, slope, curvature, _ = weight * np.array(found.density)
        low, middle, high = CASES[name].log_likelihood(y, weight, np.array([0.499, 0.5, 0.501]))
        assert value + found.log_normaliser == pytest.approx(middle)
        assert [slope, curvature] == pytest.approx([(high - low) / 2e-3, (2 * middle - low - high) / 1e-6], rel=1e-4)


@every_family
def test_the_density_keeps_falling_however_large_the_linear_predictor(name):
    y = CASES[name].responses[2][0]
    values = [probe(name)(y, 1.0, eta, 1.0).density[0] for eta in (20.0, 99.0, 101.0, 1e3, 1e9)]
    assert (np.diff(values) <= 0).all()


@every_family
@np.errstate(divide="ignore")
def test_a_site_moves_the_belief_as_the_response_does(name):
    # Under the widest belief, the likelihood of these two can be too lopsided for the nodes to do as well.
    grid, error = np.linspace(-16, 16, 8001), 0.02 if name in ("probit", "beta") else 0.01
    for y, weight in CASES[name].responses:
        likelihood = CASES[name].log_likelihood(y, weight, grid)
        for mean, variance in itertools.product((-3.0, 1.0), (0.03, 0.5, 4.0)):
            precision, response, constant = probe(name)(y, weight, mean, variance).site
            prior = stats.norm.logpdf(grid, mean, np.sqrt(variance)) + np.log(grid[1] - grid[0])
            posterior = special.softmax(prior + likelihood)
            centre, deviation = posterior @ grid, np.sqrt(np.cov(grid, aweights=posterior, ddof=0))
            matched = 1 / (1 / variance + precision)
            assert matched * (mean / variance + precision * response) == pytest.approx(centre, abs=0.01 * deviation)
            assert np.sqrt(matched) == pytest.approx(min(deviation, np.sqrt(variance)), rel=error)
            site = prior + constant - precision * (response - grid) ** 2 / 2
            assert special.logsumexp(site) == pytest.approx(special.logsumexp(prior + likelihood), abs=0.005)


def test_the_evidence_on_theta_holds_its_score():
    for (y, weight), variance in itertools.product(CASES["negative_binomial"].responses, (0.03, 0.5, 4.0)):
        grid = np.linspace(-20, 20, 8001)
        low, high = (
            special.logsumexp(
                stats.norm.logpdf(grid, 1.0, np.sqrt(variance))
                + weight * stats.nbinom.logpmf(y, 1 / alpha, 1 / (1 + alpha * np.exp(grid)))
            )
            for alpha in (0.7, 0.7 + 1e-6)
        )
        information, target = probe("negative_binomial")(y, weight, 1.0, variance).evidence
        assert target - information * 0.7 == pytest.approx((high - low) / 1e-6, rel=0.01, abs=0.005)


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if case.draw])
def test_a_prediction_has_the_mean_the_variance_and_the_coverage_of_its_response(name):
    random, whole = np.random.default_rng(0), name not in ("gamma", "beta", "tweedie")
    for mean, variance in itertools.product((-1.0, 1.0, 3.0), (0.01, 0.3)):
        y = CASES[name].draw(random, random.normal(mean, np.sqrt(variance), 100_000))
        found = probe(name)(CASES[name].responses[1][0], 1.0, mean, variance)
        assert found.predicted == pytest.approx(y.mean(), rel=0.02)
        assert found.spread.variance == pytest.approx(y.var(), rel=0.1)
        assert 0.94 < np.mean((found.spread.lower <= y) & (y <= found.spread.upper)) <= (1.0 if whole else 0.96)


@pytest.mark.parametrize("alpha", [0.0, 0.05, 0.5, 2.0, 10.0])
def test_the_interval_of_a_count_covers_95_per_cent_and_little_more(alpha):
    normal = stats.norm.ppf(np.linspace(0.0005, 0.9995, 1000))
    for mean, variance in itertools.product((-4.0, -1.0, 0.0, 1.0, 3.0, 8.0), (0.0, 0.1, 1.0, 4.0)):
        lower, upper, *_ = probe("negative_binomial" if alpha else "poisson")(0.0, 1.0, mean, variance, [alpha]).spread
        mu = np.exp(mean + np.sqrt(variance) * normal)
        counts = stats.nbinom(1 / alpha, 1 / (1 + alpha * mu)) if alpha else stats.poisson(mu)
        assert (counts.cdf(upper) - counts.cdf(lower - 1)).mean() > 0.94
        assert (counts.cdf(upper - 2) - counts.cdf(lower + 1)).mean() < 0.98


@pytest.mark.parametrize(
    ("kind", "value", "better"),
    [
        ("gamma", 0, "tweedie"),
        ("gamma", -1, "sema"),
        ("tweedie", -1, "sema"),
        ("poisson", 2.5, "tweedie"),
        ("poisson", -1, "sema"),
        ("beta", 1, "logistic"),
        ("beta", 35, "gamma"),
    ],
)
def test_a_response_outside_the_domain_is_pointed_to_a_kind_that_takes_it(kind, value, better):
    with pytest.raises(ValueError, match=f'kind = "{better}"'):
        Learner(kind, "y ~ (1 | id)").learn({"id": [1], "y": [value]})


@pytest.mark.parametrize(
    ("model", "complaint"),
    [
        ({"kind": "gamma", "link": "probit"}, "gamma has no link 'probit': it takes log"),
        ({"kind": "gamma", "zero_inflated": True}, 'use kind = "tweedie"'),
        ({"kind": "gamma", "start": {"shape": -1}}, "shape must be a number between"),
        ({"kind": "gamma", **STARS}, 'use kind = "ordinal"'),
        ({"kind": "ordinal", "formula": "y ~ 0 + x", **STARS}, "thresholds are its intercepts"),
        ({"kind": "ordinal", "start": {"thresholds": {"1|2": 1, "2|3": 0, "3|4": 2}}, **STARS}, "rising numbers"),
        ({"kind": "ordinal", "start": {"thresholds": [0, 1, 2]}, **STARS}, "under the names 1|2"),
    ],
)
def test_options_must_suit_the_family(model, complaint):
    with pytest.raises(ModelError, match=complaint):
        define(**{"formula": "y ~ 1"} | model)


def test_a_kind_may_have_its_name_in_r():
    names = {"gaussian": "sema", "binomial": "logistic", "Gamma": "gamma", "nbinom2": "negative_binomial"}
    assert {name: define(name, "y ~ 1").kind for name in names} == names


@pytest.mark.parametrize("kind", ["logistic", "negative_binomial", "gamma", "tweedie", "beta", "ordinal", None])
def test_a_linear_model_is_pointed_to_the_kind_that_made_its_responses(kind):
    scenario = SCENARIOS[kind or "smart-scale"]()
    y = scenario.draw(2000)[scenario.model["formula"].split()[0]].astype(float)
    advice = better_kind(define("sema", "y ~ 1"), y)
    assert f'kind = "{kind}"' in advice if kind else advice is None
