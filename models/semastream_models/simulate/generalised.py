"""Streams of counts, amounts, shares and ratings. They differ only in how a response is drawn."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from semastream_models.estimators.base import Summary
from semastream_models.numeric.jit import Floats
from semastream_models.simulate.scenario import Columns, Scenario
from semastream_models.spec.design import INTERCEPT

Respond = Callable[[Generator, Floats], NDArray[Any]]
"""Draws a response for each linear predictor."""


def _customers(
    response: str, respond: Respond, model: dict[str, Any], own: Summary, intercept: float, individuals: int, seed: int
) -> Scenario:
    """Customers with a random intercept, on one of two plans, who are offered a discount. `own` adds to the truth."""
    random, plans = np.random.default_rng(seed), ["basic", "premium"]
    effects = random.normal(scale=np.sqrt(0.5), size=individuals)

    def draw(count: int) -> Columns:
        who, premium = random.integers(individuals, size=count), random.integers(2, size=count)
        discount = random.normal(size=count).round(4)
        return {
            "customer": np.char.add("c", who.astype(str)),
            response: respond(random, intercept + 0.3 * discount + 0.4 * premium + effects[who]),
            "discount": discount,
            "plan": np.array(plans)[premium],
        }

    formula, levels = f"{response} ~ discount + plan + (1 | customer)", {"plan": plans} | model.get("levels", {})
    fixed = ({} if "thresholds" in own else {INTERCEPT: intercept}) | {"discount": 0.3, "planpremium": 0.4}
    truth = {"fixed": fixed, "random_terms": [INTERCEPT], "phi": [[0.5]], **own}
    return Scenario(model | {"formula": formula, "levels": levels}, truth, draw)


def visits(individuals: int = 1000, seed: int = 0, theta: float | None = None, zero_share: float = 0.0) -> Scenario:
    """Visits in a week. They are Poisson, or negative binomial given a `theta`, and may have a share of extra zeros."""

    def respond(random: Generator, eta: Floats) -> NDArray[Any]:
        counts = random.poisson(np.exp(eta) if theta is None else random.gamma(theta, np.exp(eta) / theta))
        return np.asarray(counts * (random.random(len(eta)) >= zero_share) if zero_share else counts)

    model: dict[str, Any] = {"kind": "poisson" if theta is None else "negative_binomial"}
    own = {name: value for name, value in {"theta": theta, "zero_share": zero_share}.items() if value}
    return _customers(
        "visits", respond, model | {"zero_inflated": True} if zero_share else model, own, 1.0, individuals, seed
    )


def renewals(individuals: int = 1000, seed: int = 0, link: str = "probit") -> Scenario:
    """Whether a subscription is renewed, with the probit or the cloglog link."""

    def respond(random: Generator, eta: Floats) -> NDArray[Any]:
        noise = random.normal(size=len(eta)) if link == "probit" else np.log(random.exponential(size=len(eta)))
        return (noise < eta).astype(np.int64)

    return _customers("renewed", respond, {"kind": "logistic", "link": link}, {}, -0.5, individuals, seed)


def durations(individuals: int = 1000, seed: int = 0, shape: float = 2.0) -> Scenario:
    """The seconds that a visit lasts, from a gamma distribution."""

    def respond(random: Generator, eta: Floats) -> Floats:
        return random.gamma(shape, np.exp(eta) / shape)

    return _customers("seconds", respond, {"kind": "gamma"}, {"shape": shape}, 4.0, individuals, seed)


def spending(individuals: int = 1000, seed: int = 0, dispersion: float = 8.0, power: float = 1.4) -> Scenario:
    """The money spent in a week, which is often none, from a Tweedie distribution."""

    def respond(random: Generator, eta: Floats) -> Floats:
        rate, shape = np.exp((2 - power) * eta) / (dispersion * (2 - power)), (2 - power) / (power - 1)
        return random.gamma(shape * random.poisson(rate), np.exp(eta) / (rate * shape))

    own = {"dispersion": dispersion, "power": power}
    return _customers("spent", respond, {"kind": "tweedie"}, own, 2.5, individuals, seed)


def viewing(individuals: int = 1000, seed: int = 0, precision: float = 10.0) -> Scenario:
    """The share of a video that is watched, from a beta distribution."""

    def respond(random: Generator, eta: Floats) -> Floats:
        shares: Floats = random.beta(precision / (1 + np.exp(-eta)), precision / (1 + np.exp(eta)))
        return shares.clip(1e-12, 1 - 1e-12)

    return _customers("watched", respond, {"kind": "beta"}, {"precision": precision}, -0.5, individuals, seed)


def stars(individuals: int = 1000, seed: int = 0) -> Scenario:
    """Ratings of one to five stars, from a cumulative logit model."""
    thresholds = {"1|2": -2.5, "2|3": -1.5, "3|4": -0.5, "4|5": 1.0}

    def respond(random: Generator, eta: Floats) -> NDArray[Any]:
        return 1 + np.searchsorted(list(thresholds.values()), eta + random.logistic(size=len(eta)))

    model = {"kind": "ordinal", "levels": {"stars": ["1", "2", "3", "4", "5"]}}
    return _customers("stars", respond, model, {"thresholds": thresholds}, 0.0, individuals, seed)
