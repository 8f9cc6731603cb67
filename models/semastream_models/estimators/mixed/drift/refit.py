"""Maximum likelihood from every event. For a number it is exact. Other responses are filtered by matching moments."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np

from semastream_models.estimators.mixed.drift.layout import Sums
from semastream_models.estimators.mixed.drift.theta import Coordinates, Prior, loglik
from semastream_models.numeric.jit import Floats
from semastream_models.numeric.matrices import inverse
from semastream_models.numeric.vectors import unpack

# The likelihood can peak at several time scales, so the search starts at the prior's too, and at 30 times that.
_LOG_TIME_SCALES = (0.0, 3.4)
_GAIN, _CONVERGED = 1e-4, 0.05
"""The log-likelihood that may be left to gain when a search stops, and when it still counts as converged."""
_REACH = 40.0
"""No logarithm needs to go further from the prior's centre, and none can then overflow."""


def maximise(
    coordinates: Coordinates, live: Floats, prior: Prior, weigh: Callable[[Floats], Sums]
) -> tuple[Floats, Sums, bool]:
    """The best θ, the sums there, and whether the search converged. `weigh` gives the sums at a θ."""
    starts = [live, *(prior.centre + shift * (np.arange(len(live)) == coordinates.tau) for shift in _LOG_TIME_SCALES)]
    for start in starts[1:]:
        start[coordinates.beta] = live[coordinates.beta]
    found = [_search(np.where(prior.free, start, prior.centre), prior, weigh) for start in starts]
    return max(found, key=lambda each: loglik(each[1], each[0]))


def _search(start: Floats, prior: Prior, weigh: Callable[[Floats], Sums]) -> tuple[Floats, Sums, bool]:
    """Fisher scoring in a trust region, in units of the prior's standard deviations."""
    from scipy.optimize import minimize  # slow to import, and only a refit needs it

    basis = np.diag(np.where(prior.free, prior.precision, 1.0) ** -0.5)[:, prior.free]

    @lru_cache(maxsize=2)
    def at(point: tuple[float, ...]) -> tuple[Floats, Sums, Floats, Floats]:
        theta = start + basis @ np.clip(point, -_REACH, _REACH)
        sums = weigh(theta)
        quadratic = unpack(sums.quadratic)
        # The ridge stands in for the curvature that Fisher's information lacks where a variance tends to zero.
        information = basis.T @ quadratic @ basis + _GAIN * np.eye(len(point))
        return theta, sums, basis.T @ (sums.linear - quadratic @ theta), information

    def deviance(point: Floats) -> tuple[float, Floats]:
        theta, sums, score, _ = at(tuple(point))
        return -loglik(sums, theta), -score

    def left(point: Floats) -> float:
        """What a step of at most a standard deviation or so could still gain."""
        _, _, score, information = at(tuple(point))
        return float(score @ inverse(information + np.diag(np.abs(score))) @ score) / 2

    def stop(intermediate_result: Any) -> None:
        if left(intermediate_result.x) < _GAIN:
            raise StopIteration

    best = minimize(
        deviance,
        np.zeros(basis.shape[1]),
        jac=True,
        hess=lambda point: at(tuple(point))[3],
        method="trust-exact",
        callback=stop,
        options={"initial_trust_radius": 0.3, "max_trust_radius": 1.0, "maxiter": 100},
    ).x
    return *at(tuple(best))[:2], left(best) < _CONVERGED
