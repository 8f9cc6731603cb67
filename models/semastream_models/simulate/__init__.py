"""Simulated streams, by name. Each takes `individuals` and `seed`."""

from collections.abc import Callable
from functools import partial

from semastream_models.simulate.binary import clicks, mixture, response_rates
from semastream_models.simulate.generalised import durations, renewals, spending, stars, viewing, visits
from semastream_models.simulate.multilevel import CORRELATIONS, condition, drifting_weights, smart_scale
from semastream_models.simulate.ratings import ratings
from semastream_models.simulate.scenario import Scenario
from semastream_models.simulate.shop import shop

SCENARIOS: dict[str, Callable[..., Scenario]] = {
    **{f"sema-{name.lower()}": partial(condition, name) for name in CORRELATIONS},
    "smart-scale": smart_scale,
    "drifting-weights": drifting_weights,
    "ofmlr": mixture,
    "shrinkage": response_rates,
    "logistic": clicks,
    "ratings": ratings,
    "shop": shop,
    "poisson": visits,
    "negative_binomial": partial(visits, theta=2.0),
    "zero-inflated-poisson": partial(visits, zero_share=0.3),
    "zero-inflated-negative_binomial": partial(visits, theta=2.0, zero_share=0.3),
    "probit": renewals,
    "cloglog": partial(renewals, link="cloglog"),
    "gamma": durations,
    "tweedie": spending,
    "beta": viewing,
    "ordinal": stars,
}

__all__ = [
    "SCENARIOS",
    "Scenario",
    "clicks",
    "condition",
    "drifting_weights",
    "durations",
    "mixture",
    "ratings",
    "renewals",
    "response_rates",
    "shop",
    "smart_scale",
    "spending",
    "stars",
    "viewing",
    "visits",
]
