"""The refit, from the cells: the exact ML or REML fit of a Gaussian response, and otherwise glmer's Laplace fit."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from semastream_models.estimators.base import Criterion
from semastream_models.estimators.mixed.blocks import block_slices, whiten_blocks, within_blocks
from semastream_models.estimators.mixed.crossed.cells import CellStore
from semastream_models.estimators.mixed.crossed.layout import (
    NO_LEVEL,
    RAW_OFFSET,
    RAW_WEIGHT,
    RAW_Y,
    SHARES,
    WEIGHT,
    KernelLayout,
)
from semastream_models.estimators.mixed.crossed.newton import Minimum, Objective, minimise
from semastream_models.estimators.mixed.crossed.solver import Blocks
from semastream_models.estimators.mixed.crossed.system import Factorisation, Structure, Term
from semastream_models.estimators.mixed.fit import Fit, Optimum, least_squares, residual_weights
from semastream_models.estimators.priors import refit_precision
from semastream_models.families.base import Likelihood
from semastream_models.numeric.jit import Flags, Floats
from semastream_models.numeric.matrices import inverse_factor, root, unaliased
from semastream_models.numeric.vectors import unpack
from semastream_models.state.arrays import CLOCK, N, State
from semastream_models.state.table import learned_slots

# With few cells the likelihood can have several peaks, and a second start costs little.
_FEW_CELLS = 5000
_ZERO, _SMALL = 1e-6, 0.05
_MAX_STEPS, _MAX_HALVINGS, _MAX_ROUNDS = 40, 12, 6
_ETA_TOLERANCE = 1e-5  # of Newton's last step, which leaves an error of about its square
_SETTLED = 1e-3  # in standard errors of β
_LEAST_CURVATURE = 0.1  # as a share of the information, where a log-likelihood is not concave


class Sample(NamedTuple):
    """All the cells, with their weights as of now."""

    w: Floats
    weight: Floats
    raw: Floats
    """The events that cells keep, if they do."""
    terms: list[Term]
    remainder: Floats
    """The cross-products that merging cells has left over."""
    events: float
    constant: float
    """What the events that are not kept add to the log-likelihood, whatever the parameters."""
    used: Flags
    """Which columns of X are not aliased."""
    powers: Floats
    mean_squares: list[Floats]
    """For each factor, the mean of zz' over events."""
    approximated: int
    """How many events count only by their sites, or have been cut loose from their levels."""


def collect(layout: KernelLayout, state: State, store: CellStore, totals: Blocks) -> Sample:
    """The cells of every record, from a state that holds them all. `totals` are the records' blocks, added up."""
    slots = learned_slots(state)
    cells, lengths = store.gather(slots)
    decayed = np.exp(-layout.decay.rate * (state.sums[:, CLOCK].max() - cells[:, CLOCK]))
    w, raw = cells[:, layout.cell_w : layout.cell_raw], cells[:, layout.cell_raw : layout.cell_parts[1]]
    raw[:, RAW_WEIGHT : RAW_WEIGHT + 1] *= decayed[:, None]
    columns, gram = np.split(layout.z, layout.z_edges[1:-1]), unpack(totals["gram"])
    own, *others = (w[:, z] for z in columns)
    exact = ~np.isnan(raw).any(axis=1) & (cells[:, SHARES : layout.cell_w] != NO_LEVEL).any(axis=1)
    weight = max(totals["gram"][layout.one - layout.record.gram], 1e-300)
    terms = [Term(own, np.repeat(np.arange(len(slots)), lengths), len(slots))]
    for factor, z in enumerate(others, start=1):
        levels = store.levels.of_shares(state.shard_of[slots].repeat(lengths), cells[:, SHARES + factor - 1])
        distinct, numbers = np.unique(levels, return_inverse=True)
        terms.append(Term(z * (levels != NO_LEVEL)[:, None], numbers, len(distinct)))
    return Sample(
        w=w.copy(),
        weight=cells[:, WEIGHT] * decayed,
        raw=raw.copy(),
        terms=terms,
        remainder=unpack(totals["remainder"]),
        events=float(totals["weight"][0]),
        constant=float(totals["frozen_constant"][0]),
        used=unaliased(gram[: layout.fixed, : layout.fixed]),
        powers=totals["powers"],
        mean_squares=[gram[np.ix_(z, z)] / weight for z in columns],
        approximated=int(cells[~exact, N].sum()),
    )


class _Roots:
    """The free entries of each factor's Λ, over columns that are whitened so that their units do not matter."""

    def __init__(self, mean_squares: Sequence[Floats], blocks: Sequence[tuple[int, ...]]) -> None:
        whitened = list(map(whiten_blocks, mean_squares, blocks))
        self._white = [white for white, _ in whitened]
        self._free = [np.tril(within_blocks(ranks)) for _, ranks in whitened]
        self._edges = np.cumsum([free.sum() for free in self._free])
        self.count = int(self._edges[-1])

    def _halves(self, point: Floats) -> list[Floats]:
        halves = [np.zeros(free.shape) for free in self._free]
        for half, free, values in zip(halves, self._free, np.split(point, self._edges), strict=False):
            half[free] = values
        return halves

    def _point(self, halves: Sequence[Floats]) -> Floats:
        return np.concatenate([half[free] for half, free in zip(halves, self._free, strict=True)])

    def at(self, point: Floats) -> list[Floats]:
        """Each factor's Λ, square. A point may have further parameters at its end."""
        roots = [np.zeros((len(white),) * 2) for white in self._white]
        for whole, white, half in zip(roots, self._white, self._halves(point), strict=True):
            whole[:, : len(half)] = white @ half
        return roots

    def gamma(self, point: Floats) -> Floats:
        """Exactly singular, if that is where the optimiser was heading."""
        half = block_diag(*self.at(np.where(np.abs(point) < _ZERO, 0.0, point)))
        return np.asarray(half @ half.T)

    def scales(self, point: Floats) -> Floats:
        """The standard deviation of the effect that each entry belongs to, and one for any further parameter."""
        rows = [np.linalg.norm(half, axis=1)[:, None] + np.full(half.shape, _SMALL) for half in self._halves(point)]
        return np.append(self._point(rows), np.ones(len(point) - self.count))

    def starts(self, gamma: Floats, cells: int) -> list[Floats]:
        """The live estimates, moved off the boundary, and perhaps a neutral point."""
        backs = [np.linalg.pinv(white, rcond=0.0) for white in self._white]
        owns = block_slices(tuple(map(len, self._white)))
        gammas = [back @ gamma[own, own] @ back.T for back, own in zip(backs, owns, strict=True)]
        live = [root(whitened + 1e-4 * np.eye(len(whitened))) for whitened in gammas]
        return [self._point(live), self._point([np.eye(len(back)) for back in backs])][: 1 + (cells < _FEW_CELLS)]

    def minimise(self, objective: Objective, starts: Sequence[Floats]) -> Minimum:
        return min((minimise(objective, start, self.scales) for start in starts), key=lambda found: found.value)


def optimise(
    sample: Sample, blocks: Sequence[tuple[int, ...]], guess: Fit, family: Likelihood, criterion: Criterion
) -> Optimum:
    """`blocks` are those of each factor's Γ."""
    roots = _Roots(sample.mean_squares, blocks)
    starts = roots.starts(guess.gamma, len(sample.w))
    if family.is_own_site:
        optimum = _profiled(sample, roots, starts, reml=criterion == "reml")
    else:
        optimum = _Laplace(sample, roots, family, guess.own).optimise(starts)
    return optimum._replace(approximated=sample.approximated)


def _profiled(sample: Sample, roots: _Roots, starts: list[Floats], *, reml: bool) -> Optimum:
    """β and σ² are profiled out, as in lme4."""
    structure, root_weights = Structure(sample.terms), np.sqrt(sample.weight)
    w = sample.w * root_weights[:, None]
    gram = w.T @ w + sample.remainder
    freedom = max(sample.events - reml * sample.used.sum(), 1e-9)

    def profile(point: Floats) -> tuple[float, Fit]:
        system = Factorisation(structure, roots.at(point), root_weights)
        h = gram - system.explained(w)
        beta, covariance = least_squares(h, sample.used)
        weights = residual_weights(beta, len(h))
        sigma2 = max(weights @ h @ weights, 1e-15 * gram[-1, -1], 1e-200) / freedom
        deviance = system.log_determinant + freedom * (1 + math.log(2 * math.pi * sigma2)) - 2 * sample.constant
        if reml:
            pivots = inverse_factor(h[: len(beta), : len(beta)] * np.outer(sample.used, sample.used)).diagonal()
            deviance -= 2 * np.log(pivots[pivots > 0]).sum()
        return float(deviance), Fit(beta, roots.gamma(point), float(sigma2), covariance)

    found = roots.minimise(lambda point: profile(point)[0], starts)
    return Optimum(profile(found.point)[1], -found.value / 2, found.converged)


class _Mode(NamedTuple):
    beta: Floats
    effects: Floats
    eta: Floats
    """Without the offset."""


class _Laplace:
    """A point holds the entries of the roots, and then a step of the family's own parameters from the live ones.

    Penalised iteratively reweighted least squares (PIRLS) finds β and the effects together. By itself that would ignore
    how the log determinant changes with β, as glmer's nAGQ = 0 does. So that slope, the tilt, is measured, added to the
    equations of PIRLS, and measured again until β has settled.
    """

    def __init__(self, sample: Sample, roots: _Roots, family: Likelihood, own: Floats) -> None:
        self._sample, self._roots, self._family, self._structure = sample, roots, family, Structure(sample.terms)
        self._kept = np.flatnonzero(~np.isnan(sample.raw[:, RAW_Y]))
        self._y, self._weight, self._offset = sample.raw[self._kept][:, [RAW_Y, RAW_WEIGHT, RAW_OFFSET]].T.copy()
        self._x, self._ridge, self._live = sample.w[:, : len(sample.used)], refit_precision(sample.powers), own
        self._tilt = np.zeros(len(sample.used))
        # Near each response, as glm starts. So a refit owes nothing to the live sites of the events that are kept.
        eta = sample.w[:, -1].copy()
        eta[self._kept] = family.guess(self._y, self._weight) - self._offset
        self._best = math.inf, eta

    def optimise(self, starts: list[Floats]) -> Optimum:
        starts = [np.append(start, np.zeros(self._family.parameters.freedom)) for start in starts]
        self._measure_tilt(min(starts, key=self._deviance))
        for _ in range(_MAX_ROUNDS):
            found = self._roots.minimise(self._deviance, starts)
            starts, moved = [found.point], self._measure_tilt(found.point)
            if moved < _SETTLED or not found.converged:
                break
        mode, covariance, _ = self._mode(found.point)
        fit = Fit(mode.beta, self._roots.gamma(found.point), 1.0, covariance, own=self._own(found.point))
        return Optimum(fit, -self._deviance(found.point) / 2, found.converged and moved < 100 * _SETTLED)

    def _own(self, point: Floats) -> Floats:
        return self._family.parameters.moved(self._live, point[self._roots.count :])

    def _deviance(self, point: Floats) -> float:
        mode, own = self._mode(point)[0], self._own(point)
        constant = self._sample.constant + self._family.normaliser(self._y, self._weight, own)
        deviance = self._log_determinant(point, mode.eta) + self._penalised(mode, own)[0] - 2 * constant
        if deviance < self._best[0]:
            self._best = deviance, mode.eta
        return deviance

    def _mode(self, point: Floats) -> tuple[_Mode, Floats, Floats]:
        """The mode, with the covariance of β, and how the mode's η moves with β. It starts from the best one so far."""
        own, eta = self._own(point), self._best[1]
        sites = self._sites(eta, own)[1:]
        mode, value = None, math.inf
        for _ in range(_MAX_STEPS):
            trial, covariance, moves = self._step(point, *sites)
            if np.abs(trial.eta - eta).max() < _ETA_TOLERANCE:
                return trial, covariance, moves
            for _ in range(_MAX_HALVINGS):
                trial_value, precision, response = self._penalised(trial, own)
                trial_value += 2 * float(self._tilt @ trial.beta)
                if mode is None or trial_value <= value + 1e-10 * abs(value):
                    break
                trial = _Mode._make((new + old) / 2 for new, old in zip(trial, mode, strict=True))
            if trial_value > value - 1e-14 * abs(value):
                break
            mode, eta, value, sites = trial, trial.eta, trial_value, (precision, response)
        return trial, covariance, moves

    def _measure_tilt(self, point: Floats) -> float:
        """Returns by how many standard errors the new tilt moves β."""
        mode, covariance, moves = self._mode(point)
        steps = 1e-5 / np.abs(moves).max(axis=0).clip(min=1e-100)
        base, before = self._log_determinant(point, mode.eta), self._tilt.copy()
        for at in np.flatnonzero(self._sample.used):
            self._tilt[at] = (
                0.5 * (self._log_determinant(point, mode.eta + steps[at] * moves[:, at]) - base) / steps[at]
            )
        self._best = math.inf, mode.eta
        return math.sqrt(max(float((self._tilt - before) @ covariance @ (self._tilt - before)), 0.0))

    def _step(self, point: Floats, precision: Floats, response: Floats) -> tuple[_Mode, Floats, Floats]:
        scale = np.sqrt(precision.clip(min=1e-100))
        w = self._sample.w * scale[:, None]
        w[:, -1] = response * scale
        fitted, effects = Factorisation(self._structure, self._roots.at(point), scale).smooth(w)
        left = w - fitted
        h = left.T @ left + effects.T @ effects + self._sample.remainder
        h[: len(self._tilt), -1] -= self._tilt
        beta, covariance = least_squares(h, self._sample.used, self._ridge)
        weights = residual_weights(beta, len(h))
        mode = _Mode(beta, effects @ weights, self._x @ beta + fitted @ weights / scale)
        return mode, covariance, left[:, : len(beta)] / scale[:, None]

    def _sites(self, eta: Floats, own: Floats) -> tuple[float, Floats, Floats]:
        """The log-likelihood less its constant, and each cell's precision and working response. Frozen ones stay."""
        precision, response, kept = self._sample.weight.copy(), self._sample.w[:, -1].copy(), eta[self._kept]
        value, slope, curvature, information = self._evaluate(eta, own)
        squares = precision * (response - eta) ** 2
        squares[self._kept] = -2 * value
        precision[self._kept] = np.maximum(curvature, _LEAST_CURVATURE * information + 1e-10 * self._weight + 1e-100)
        response[self._kept] = kept + slope / precision[self._kept]
        return -0.5 * float(squares.sum()), precision, response

    def _penalised(self, mode: _Mode, own: Floats) -> tuple[float, Floats, Floats]:
        """The penalised deviance, and the sites."""
        loglik, precision, response = self._sites(mode.eta, own)
        weights = residual_weights(mode.beta, len(self._sample.remainder))
        penalty = mode.effects @ mode.effects + weights @ self._sample.remainder @ weights + self._ridge @ mode.beta**2
        return float(penalty - 2 * loglik), precision, response

    def _log_determinant(self, point: Floats, eta: Floats) -> float:
        """Under the expected information, as in glmer."""
        precision = self._sample.weight.copy()
        precision[self._kept] = self._evaluate(eta, self._own(point))[-1]
        return Factorisation(self._structure, self._roots.at(point), np.sqrt(precision)).log_determinant

    def _evaluate(self, eta: Floats, own: Floats) -> Floats:
        return self._family.evaluate(self._y, self._weight, (eta[self._kept] + self._offset)[:, None], own)[:, :, 0]
