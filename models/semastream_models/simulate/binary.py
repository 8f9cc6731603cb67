"""Streams of yes-or-no outcomes."""

from typing import Literal

import numpy as np

from semastream_models.simulate.scenario import Columns, Scenario
from semastream_models.spec.design import INTERCEPT


def mixture(individuals: int | None = None, seed: int = 0) -> Scenario:
    """The oFMLR paper's two classes of customers. As in the paper each event is a new one, unless a number is given."""
    random = np.random.default_rng(seed)
    weights, coefficients = [0.3, 0.7], np.array([[3.0, -2.5], [-2.0, 5.0]])
    classes = random.choice(2, individuals or 0, p=weights)

    def draw(count: int) -> Columns:
        who = random.integers(individuals or 1, size=count)
        intercept, slope = coefficients[classes[who] if individuals else random.choice(2, count, p=weights)].T
        price = random.uniform(-5, 5, count).round(4)
        clicked = (random.logistic(size=count) < intercept + slope * price).astype(np.int64)
        return ({"visitor": np.char.add("v", who.astype(str))} if individuals else {}) | {
            "clicked": clicked,
            "price": price,
        }

    model = {"kind": "ofmlr", "formula": "clicked ~ price", "classes": [1, 2, 3]} | (
        {"id": "visitor"} if individuals else {}
    )
    named = [{INTERCEPT: intercept, "price": slope} for intercept, slope in coefficients.tolist()]
    return Scenario(model, {"best": {"classes": 2, "weights": weights, "coefficients": named}}, draw)


def response_rates(
    shape: Literal["centred", "skewed", "mixture"] = "centred", individuals: int = 500, seed: int = 0
) -> Scenario:
    """The conditions of the thesis's Table 3.2: rates from Beta(7, 7), Beta(2, 12), or Beta(1, 6) and Beta(6, 1)."""
    random = np.random.default_rng(seed)
    rates = random.beta(*{"centred": (7, 7), "skewed": (2, 12), "mixture": (1, 6)}[shape], size=individuals)
    if shape == "mixture":
        rates = np.where(random.random(individuals) < 0.5, rates, 1 - rates)

    def draw(count: int) -> Columns:
        who = random.integers(individuals, size=count)
        return {"person": np.char.add("p", who.astype(str)), "answered": random.binomial(1, rates[who])}

    truth = {"rate": float(rates.mean()), "rates": {f"p{who}": rate for who, rate in enumerate(rates.tolist())}}
    return Scenario({"kind": "shrinkage", "formula": "answered ~ (1 | person)"}, truth, draw)


def clicks(individuals: int = 1000, seed: int = 0, intercept: float = -1.0) -> Scenario:
    """A mixed logistic model with a random intercept. An intercept of −5.3 gives a click rate of 1%."""
    random = np.random.default_rng(seed)
    effects = random.normal(size=individuals)

    def draw(count: int) -> Columns:
        who, mobile = random.integers(individuals, size=count), random.integers(2, size=count)
        price = random.normal(size=count).round(4)
        clicked = random.logistic(size=count) < intercept - 0.5 * price + 0.3 * mobile + effects[who]
        return {
            "visitor": np.char.add("v", who.astype(str)),
            "clicked": clicked.astype(np.int64),
            "price": price,
            "device": np.array(["desktop", "mobile"])[mobile],
        }

    model = {
        "kind": "logistic",
        "formula": "clicked ~ price + device + (1 | visitor)",
        "levels": {"device": ["desktop", "mobile"]},
    }
    return Scenario(
        model,
        {
            "fixed": {INTERCEPT: intercept, "price": -0.5, "devicemobile": 0.3},
            "random_terms": [INTERCEPT],
            "phi": [[1.0]],
        },
        draw,
    )
