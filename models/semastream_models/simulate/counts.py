"""Streams of counts."""

import numpy as np

from semastream_models.simulate.scenario import Columns, Scenario
from semastream_models.spec.design import INTERCEPT


def visits(individuals: int = 1000, seed: int = 0, theta: float | None = None) -> Scenario:
    """Customers' visits in a week, with a random intercept. They are Poisson, or negative binomial given a `theta`."""
    random = np.random.default_rng(seed)
    effects = random.normal(scale=np.sqrt(0.5), size=individuals)

    def draw(count: int) -> Columns:
        who, premium = random.integers(individuals, size=count), random.integers(2, size=count)
        discount = random.normal(size=count).round(4)
        rate = np.exp(1.0 + 0.3 * discount + 0.4 * premium + effects[who])
        return {
            "customer": np.char.add("c", who.astype(str)),
            "visits": random.poisson(rate if theta is None else random.gamma(theta, rate / theta)),
            "discount": discount,
            "plan": np.array(["basic", "premium"])[premium],
        }

    model = {
        "kind": "poisson" if theta is None else "negative_binomial",
        "formula": "visits ~ discount + plan + (1 | customer)",
        "levels": {"plan": ["basic", "premium"]},
    }
    truth = {
        "fixed": {INTERCEPT: 1.0, "discount": 0.3, "planpremium": 0.4},
        "random_terms": [INTERCEPT],
        "phi": [[0.5]],
    }
    return Scenario(model, truth | ({} if theta is None else {"theta": theta}), draw)
