"""The maximum-likelihood fit of a generalised model, from every event or from the records."""

import math
from typing import NamedTuple

import numpy as np

from semastream_models.estimators.mixed.blocks import whiten_blocks, within_blocks
from semastream_models.estimators.mixed.fit import Fit, Optimum
from semastream_models.estimators.mixed.single.layout import KernelLayout
from semastream_models.estimators.mixed.single.marginal import Marginal, Observations, Sites
from semastream_models.estimators.mixed.single.recent import (
    CONSTANT,
    EVENT_CLOCK,
    EVIDENCE,
    OFFSET,
    PRECISION,
    RESPONSE,
    SITE_CONSTANT,
    TOTALS,
    WEIGHT,
    Y,
)
from semastream_models.families.base import Likelihood
from semastream_models.numeric.jit import Flags, Floats, Ints
from semastream_models.numeric.matrices import inverse, inverse_factor
from semastream_models.numeric.vectors import unpack
from semastream_models.spec.rows import Rows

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
    family: Likelihood
    events: Observations
    sites: Sites
    own: Floats
    """The family's live parameters, under which the sites were found."""
    ridge: Floats
    """A trace of prior precision, which keeps β finite under separation."""
    mean_zz: Floats
    blocks: tuple[int, ...]


def from_rows(
    layout: KernelLayout, family: Likelihood, columns: Floats, rows: Rows, slots: Ints
) -> tuple[Observations, Sites]:
    """With every event at hand, no site is needed."""
    distinct, individual = np.unique(slots, return_inverse=True)
    x, z, rows_for_z = columns[:, : layout.fixed], columns[:, layout.z], (len(distinct), len(layout.z))
    total, z_rows, s = map(
        np.zeros, [(layout.fixed + 1,) * 2, (*rows_for_z, layout.fixed + 1), (*rows_for_z, z.shape[1])]
    )
    sites = Sites(total, z_rows, s, 0.0, np.zeros(family.parameters.totals))
    return Observations(x, z, rows.y, rows.weight, rows.offset, individual), sites


def from_records(
    layout: KernelLayout, family: Likelihood, grams: Floats, extra: Floats, kept: Floats, individual: Ints, clock: float
) -> tuple[Observations, Sites]:
    """The events that are `kept`, each of some `individual`, and the sites of all others.

    `grams` has a row for each individual, and `extra` is the records' total. Both have decayed to `clock`.
    """
    columns, share = kept[:, 1 - layout.width :], np.exp(-layout.decay.rate * (clock - kept[:, EVENT_CLOCK]))
    x, z = columns[:, : layout.fixed], columns[:, layout.z]

    w, precision = np.column_stack([columns, kept[:, RESPONSE]]), kept[:, PRECISION] * share
    total, z_rows = unpack(grams.sum(axis=0)) - (w.T * precision) @ w, grams[:, layout.z_rows]
    for at, column in enumerate(z.T):
        np.subtract.at(z_rows[:, at], individual, w * (precision * column)[:, None])
    chosen, constant = [*range(layout.fixed), -1], extra[CONSTANT] - share @ kept[:, SITE_CONSTANT]
    totals = extra[TOTALS:] - family.parameters.add_up(share, kept[:, EVIDENCE : 1 - layout.width])
    sites = Sites(total[np.ix_(chosen, chosen)], z_rows[:, :, chosen], z_rows[:, :, layout.z], constant, totals)
    return Observations(x, z, kept[:, Y], kept[:, WEIGHT] * share, kept[:, OFFSET], individual), sites


class _Objective:
    """Minus the log-likelihood of a point: β, the free entries of a root of the whitened Φ, and a step in `own`."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.fixed, self.parameters = problem, len(problem.ridge), problem.family.parameters
        self.white, ranks = whiten_blocks(problem.mean_zz, problem.blocks)
        self.free = np.tri(sum(ranks), dtype=np.bool_) & within_blocks(ranks)
        events, sites, white = problem.events, problem.sites, self.white
        sites = sites._replace(z_rows=white.T @ sites.z_rows, s=white.T @ sites.s @ white)
        self.marginal = Marginal(problem.family, events._replace(z=events.z @ white), sites)
        self.roots = slice(self.fixed, self.fixed + int(self.free.sum()))

    def unfold(self, point: Floats) -> tuple[Floats, Floats, Floats]:
        half = np.zeros(self.free.shape)
        half[self.free] = point[self.roots]
        return point[: self.fixed], half, self.parameters.moved(self.problem.own, point[self.roots.stop :])

    def __call__(self, point: Floats) -> tuple[float, Floats]:
        beta, half, own = self.unfold(point)
        value, by_beta, by_half = self.loglik(beta, half, own)
        by_own = [
            (self.loglik(*self.unfold(point + step))[0] - self.loglik(*self.unfold(point - step))[0]) / (2 * _STEP)
            for step in _STEP * np.eye(len(point))[self.roots.stop :]
        ]
        gradient = np.concatenate([by_beta - self.problem.ridge * beta, by_half[self.free], by_own])
        return float(self.problem.ridge @ beta**2 / 2 - value), -gradient

    def loglik(self, beta: Floats, half: Floats, own: Floats) -> tuple[float, Floats, Floats]:
        (value, by_beta, by_half), sites = self.marginal.at(beta, half, own), self.problem.sites
        return value + sites.constant + self.parameters.gain(sites.totals, own, self.problem.own), by_beta, by_half

    def units(self, point: Floats) -> Floats:
        """Directions in which a step of one is about a standard error."""
        information = self.marginal.information(*self.unfold(point)) + np.diag(self.problem.ridge)
        units = np.eye(len(point)) / math.sqrt(max(len(self.problem.sites.s), len(self.problem.events.y) ** 0.5, 1))
        units[: self.fixed, : self.fixed] = inverse_factor(information).T
        return units


def optimise(problem: Problem, used: Flags) -> Optimum:
    """The fit with these columns of X."""
    events, sites, chosen = problem.events, problem.sites, np.append(used, True)
    sites = sites._replace(total=sites.total[np.ix_(chosen, chosen)], z_rows=sites.z_rows[:, :, chosen])
    found = _optimise(
        problem._replace(events=events._replace(x=events.x[:, used]), sites=sites, ridge=problem.ridge[used])
    )
    widen, fit = np.eye(len(used))[:, used], found.fit
    return found._replace(fit=fit._replace(beta=widen @ fit.beta, covariance=widen @ fit.covariance @ widen.T))


def _optimise(problem: Problem) -> Optimum:
    """Fit without the effects first, then with them. Standard errors come from the full Hessian, as glmer's do."""
    objective = _Objective(problem)
    start = _START_DEVIATION * np.eye(len(objective.free))[objective.free]
    point = np.concatenate([_without_effects(objective), start, np.zeros(problem.family.parameters.freedom)])
    for _ in range(_ROUNDS):
        before, point = point, _descend(objective, point)
        if objective(before)[0] - objective(point)[0] < _TOLERANCE:
            break
    units = objective.units(point)
    gradient = units.T @ objective(point)[1]
    hessian = units.T @ np.transpose([objective(point + 10 * _STEP * unit)[1] for unit in units.T]) - gradient[:, None]
    hessian = (hessian + hessian.T) / (20 * _STEP)
    covariance = inverse(hessian)
    converged = bool(gradient @ covariance @ gradient / 2 < _TOLERANCE)
    beta, half, own = objective.unfold(point)
    half, loglik = _drop_negligible(objective, beta, half, own)
    gamma = objective.white @ half @ half.T @ objective.white.T
    covariance = (units @ covariance @ units.T)[: len(beta), : len(beta)]
    return Optimum(Fit(beta, gamma, 1.0, covariance, own=own), loglik, converged)


def _without_effects(objective: _Objective) -> Floats:
    """β by Newton's method, in steps that move no η by much."""
    problem, half = objective.problem, np.zeros(objective.free.shape)
    beta, own = np.zeros(objective.fixed), problem.own
    for _ in range(100):
        information = objective.marginal.information(beta, half, own) + np.diag(problem.ridge)
        step = inverse(information) @ (objective.marginal.at(beta, half, own)[1] - problem.ridge * beta)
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
    bounds = (limits - start[:, None]) / np.maximum(units.diagonal(), 1e-300)[:, None]
    options = {"ftol": 1e-14, "gtol": 1e-5, "maxiter": 200, "maxcor": 50}
    result = minimize(scaled, np.zeros(len(start)), jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    return np.asarray(start + units @ result.x)


def _drop_negligible(objective: _Objective, beta: Floats, half: Floats, own: Floats) -> tuple[Floats, float]:
    """Put the fit exactly on the boundary if that is where the optimiser was heading."""
    best = objective.loglik(beta, half, own)[0]
    for column in reversed(range(len(half))):
        trial = half * (np.arange(len(half)) != column)
        if (loglik := objective.loglik(beta, trial, own)[0]) > best - _NEGLIGIBLE:
            half, best = trial, loglik
    return half, best
