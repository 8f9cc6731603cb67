"""Simulated streams, by name. Each takes `individuals` and `seed`."""

from collections.abc import Callable
from functools import partial

from semastream_models.simulate.binary import clicks, mixture, response_rates
from semastream_models.simulate.counts import visits
from semastream_models.simulate.multilevel import CORRELATIONS, condition, smart_scale
from semastream_models.simulate.ratings import ratings
from semastream_models.simulate.scenario import Scenario

SCENARIOS: dict[str, Callable[..., Scenario]] = {
    **{f"sema-{name.lower()}": partial(condition, name) for name in CORRELATIONS},
    "smart-scale": smart_scale,
    "ofmlr": mixture,
    "shrinkage": response_rates,
    "logistic": clicks,
    "ratings": ratings,
    "poisson": visits,
    "negative_binomial": partial(visits, theta=2.0),
}

__all__ = [
    "SCENARIOS",
    "Scenario",
    "clicks",
    "condition",
    "mixture",
    "ratings",
    "response_rates",
    "smart_scale",
    "visits",
]
