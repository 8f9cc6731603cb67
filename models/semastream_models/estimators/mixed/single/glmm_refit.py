"""The maximum-likelihood fit of a binary or count model. It starts afresh, so the order of events plays no part."""

import math
from typing import NamedTuple

import numpy as np

from semastream_models.estimators.mixed.blocks import whiten_blocks, within_blocks
from semastream_models.estimators.mixed.fit import Fit, Optimum
from semastream_models.estimators.mixed.single.glmm_likelihood import Events, Marginal, Sites
from semastream_models.families.base import Likelihood
from semastream_models.families.negative_binomial import MAX_DISPERSION, MIN_DISPERSION
from semastream_models.numeric.jit import Floats
from semastream_models.numeric.matrices import inverse, inverse_factor

_START_DEVIATION, _MAX_DEVIATION = 0.7, 100.0
_STEP = 1e-4
_ROUNDS = 4
# A search for the modes that fails is slow, and gives no true likelihood. The descent ends after so many.
_MAX_FAILED_SEARCHES = 30
# The fit has converged when a Newton step would gain less log-likelihood than this.
_TOLERANCE = 1e-3
# A variance is set to zero if that costs less log-likelihood than this.
_NEGLIGIBLE = 1e-6


class Problem(NamedTuple):
    """X has only the columns that are not aliased."""

    family: Likelihood
    events: Events
    sites: Sites
    site_terms: Floats
    """What the events that are known only by their sites add to the log-likelihood: a polynomial in the dispersion."""
    ridge: Floats
    """A trace of prior precision, which keeps β finite under separation."""
    mean_zz: Floats
    blocks: tuple[int, ...]


class _Objective:
    """Minus the log-likelihood of a point: β, the free entries of a root of the whitened Φ, and ln dispersion."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.fixed = problem, len(problem.ridge)
        self.white, ranks = whiten_blocks(problem.mean_zz, problem.blocks)
        self.free = np.tri(sum(ranks), dtype=np.bool_) & within_blocks(ranks)
        events, sites, white = problem.events, problem.sites, self.white
        sites = sites._replace(z_rows=white.T @ sites.z_rows, s=white.T @ sites.s @ white)
        self.marginal = Marginal(problem.family, events._replace(z=events.z @ white), sites)
        self.roots = slice(self.fixed, self.fixed + int(self.free.sum()))

    def unfold(self, point: Floats) -> tuple[Floats, Floats, float]:
        half = np.zeros(self.free.shape)
        half[self.free] = point[self.roots]
        return point[: self.fixed], half, math.exp(point[-1]) if self.problem.family.has_theta else 0.0

    def __call__(self, point: Floats) -> tuple[float, Floats]:
        beta, half, dispersion = self.unfold(point)
        value, by_beta, by_half = self.loglik(beta, half, dispersion)
        gradient = [by_beta - self.problem.ridge * beta, by_half[self.free]]
        if dispersion:
            low, high = (self.loglik(beta, half, dispersion * math.exp(step))[0] for step in (-_STEP, _STEP))
            gradient.append(np.array([(high - low) / (2 * _STEP)]))
        return float(self.problem.ridge @ beta**2 / 2 - value), -np.concatenate(gradient)

    def loglik(self, beta: Floats, half: Floats, dispersion: float) -> tuple[float, Floats, Floats]:
        value, by_beta, by_half = self.marginal.at(beta, half, dispersion)
        return value + float(np.polynomial.polynomial.polyval(dispersion, self.problem.site_terms)), by_beta, by_half

    def units(self, point: Floats) -> Floats:
        """Directions in which a step of one is about a standard error."""
        information = self.marginal.information(*self.unfold(point)) + np.diag(self.problem.ridge)
        units = np.eye(len(point)) / math.sqrt(max(len(self.problem.sites.s), len(self.problem.events.y) ** 0.5, 1))
        units[: self.fixed, : self.fixed] = inverse_factor(information).T
        return units


def optimise(problem: Problem) -> Optimum:
    """Fit without the effects first, then with them. Standard errors come from the full Hessian, as glmer's do."""
    objective = _Objective(problem)
    start = _START_DEVIATION * np.eye(len(objective.free))[objective.free]
    point = np.concatenate([_without_effects(objective), start, np.zeros(int(problem.family.has_theta))])
    for _ in range(_ROUNDS):
        before, point = point, _descend(objective, point)
        if objective(before)[0] - objective(point)[0] < _TOLERANCE:
            break
    units = objective.units(point)
    gradient = units.T @ objective(point)[1]
    hessian = units.T @ np.transpose([objective(point + 10 * _STEP * unit)[1] for unit in units.T]) - gradient[:, None]
    hessian = (hessian + hessian.T) / (20 * _STEP)
    if objective.unfold(point)[2] < 1.001 * MIN_DISPERSION and problem.family.has_theta:
        hessian[-1] = hessian[:, -1] = 0.0
    covariance = inverse(hessian)
    converged = bool(gradient @ covariance @ gradient / 2 < _TOLERANCE)
    beta, half, dispersion = objective.unfold(point)
    half, loglik = _drop_negligible(objective, beta, half, dispersion)
    gamma = objective.white @ half @ half.T @ objective.white.T
    covariance = (units @ covariance @ units.T)[: len(beta), : len(beta)]
    return Optimum(Fit(beta, gamma, 1.0, covariance, dispersion), loglik, converged)


def _without_effects(objective: _Objective) -> Floats:
    """β by Newton's method, in steps that move no η by much."""
    problem, half = objective.problem, np.zeros(objective.free.shape)
    beta, dispersion = np.zeros(objective.fixed), float(problem.family.has_theta)
    for _ in range(100):
        information = objective.marginal.information(beta, half, dispersion) + np.diag(problem.ridge)
        step = inverse(information) @ (objective.marginal.at(beta, half, dispersion)[1] - problem.ridge * beta)
        longest = np.abs(problem.events.x @ step).max(initial=0.0)
        beta += step * 2.0 / max(longest, 2.0)
        if not longest > 0.01:
            break
    return beta


def _descend(objective: _Objective, start: Floats) -> Floats:
    from scipy.optimize import minimize  # slow to import, and only a refit needs it

    units = objective.units(start)

    def scaled(step: Floats) -> tuple[float, Floats]:
        if objective.marginal.failed_searches < _MAX_FAILED_SEARCHES:
            value, gradient = objective(start + units @ step)
            if np.isfinite([value, *gradient]).all():
                return value, units.T @ gradient
        return 1e300, np.zeros(len(step))

    limits = np.full((len(start), 2), [-np.inf, np.inf])
    limits[objective.roots] = -_MAX_DEVIATION, _MAX_DEVIATION
    limits[objective.roots.stop :] = np.log([MIN_DISPERSION, MAX_DISPERSION])
    bounds = (limits - start[:, None]) / np.maximum(units.diagonal(), 1e-300)[:, None]
    options = {"ftol": 1e-14, "gtol": 1e-5, "maxiter": 200, "maxcor": 50}
    result = minimize(scaled, np.zeros(len(start)), jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    return np.asarray(start + units @ result.x)


def _drop_negligible(objective: _Objective, beta: Floats, half: Floats, dispersion: float) -> tuple[Floats, float]:
    """Put the fit exactly on the boundary if that is where the optimiser was heading."""
    best = objective.loglik(beta, half, dispersion)[0]
    for column in reversed(range(len(half))):
        trial = half * (np.arange(len(half)) != column)
        if (loglik := objective.loglik(beta, trial, dispersion)[0]) > best - _NEGLIGIBLE:
            half, best = trial, loglik
    return half, best
