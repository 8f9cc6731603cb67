"""The refit of a binary or count response: maximum likelihood under the Laplace approximation, as glmer's.

Penalised iteratively reweighted least squares (PIRLS) finds β and the effects together, and the optimiser searches only
over the variances. By itself that would ignore how the log determinant changes with β, as glmer's nAGQ = 0 does. So
that slope is measured, added to the equations of PIRLS, and measured again until β has settled.
"""

import math
from typing import NamedTuple

import numpy as np

from semastream_models.estimators.mixed.crossed.fit import Fit, Optimum, least_squares, residual_weights
from semastream_models.estimators.mixed.crossed.layout import RAW_OFFSET, RAW_WEIGHT, RAW_Y
from semastream_models.estimators.mixed.crossed.refit import Roots, Sample
from semastream_models.estimators.mixed.crossed.system import Factorisation, Structure
from semastream_models.families.arrays import evaluate, log_normaliser
from semastream_models.families.base import MAX_ETA, Likelihood
from semastream_models.families.negative_binomial import MAX_DISPERSION, MIN_DISPERSION
from semastream_models.numeric.jit import Floats

_MAX_STEPS, _MAX_HALVINGS, _MAX_ROUNDS = 40, 12, 6
_ETA_TOLERANCE = 1e-5  # of Newton's last step, which leaves an error of about its square
_SETTLED = 1e-3  # in standard errors of β


class _Mode(NamedTuple):
    beta: Floats
    effects: Floats
    eta: Floats
    """Without the offset."""


class _Laplace:
    def __init__(self, sample: Sample, roots: Roots, family: Likelihood, ridge: Floats) -> None:
        self._sample, self._roots, self._family, self._structure = sample, roots, family, Structure(sample.terms)
        self._kept = np.flatnonzero(~np.isnan(sample.raw[:, RAW_Y]))
        self._y, self._weight, self._offset = sample.raw[self._kept][:, [RAW_Y, RAW_WEIGHT, RAW_OFFSET]].T.copy()
        self._x = sample.w[:, : len(sample.used)]
        self._ridge = ridge
        self.tilt = np.zeros(len(sample.used))
        """Half the slope of the log determinant along β."""
        self._best = (math.inf, self._first_eta())

    def _first_eta(self) -> Floats:
        """Near each response, as glm starts. So a refit owes nothing to the live sites of the events that are kept."""
        eta, y, weight = self._sample.w[:, -1].copy(), self._y, self._weight
        binary = self._family.support == "binary"
        eta[self._kept] = np.log((weight * y + 0.5) / (weight * (1 - y) + 0.5) if binary else y + 0.1) - self._offset
        return eta

    def dispersion(self, point: Floats) -> float:
        return float(np.exp(point[-1]).clip(MIN_DISPERSION, MAX_DISPERSION)) if self._family.has_theta else 0.0

    def deviance(self, point: Floats) -> float:
        mode, dispersion = self.mode(point)[0], self.dispersion(point)
        constant = self._sample.constant + log_normaliser(self._family, self._y, self._weight, dispersion)
        deviance = self._log_determinant(point, mode.eta) + self._penalised(mode, dispersion)[0] - 2 * constant
        if deviance < self._best[0]:
            self._best = deviance, mode.eta
        return deviance

    def mode(self, point: Floats) -> tuple[_Mode, Floats, Floats]:
        """The mode, with the covariance of β, and how the mode's η moves with β. It starts from the best one so far."""
        dispersion, eta = self.dispersion(point), self._best[1]
        sites = self._sites(eta, dispersion)[1:]
        mode, value = None, math.inf
        for _ in range(_MAX_STEPS):
            trial, covariance, moves = self._step(point, *sites)
            if np.abs(trial.eta - eta).max() < _ETA_TOLERANCE:
                return trial, covariance, moves
            for _ in range(_MAX_HALVINGS):
                trial_value, precision, response = self._penalised(trial, dispersion)
                trial_value += 2 * float(self.tilt @ trial.beta)
                if mode is None or trial_value <= value + 1e-10 * abs(value):
                    break
                trial = _Mode._make((new + old) / 2 for new, old in zip(trial, mode, strict=True))
            if trial_value > value - 1e-14 * abs(value):
                break
            mode, eta, value, sites = trial, trial.eta, trial_value, (precision, response)
        return trial, covariance, moves

    def measure_tilt(self, point: Floats) -> float:
        """Returns by how many standard errors the new tilt moves β."""
        mode, covariance, moves = self.mode(point)
        steps = 1e-5 / np.abs(moves).max(axis=0).clip(min=1e-100)
        base, before = self._log_determinant(point, mode.eta), self.tilt.copy()
        for at in np.flatnonzero(self._sample.used):
            self.tilt[at] = 0.5 * (self._log_determinant(point, mode.eta + steps[at] * moves[:, at]) - base) / steps[at]
        self._best = math.inf, mode.eta
        return math.sqrt(max(float((self.tilt - before) @ covariance @ (self.tilt - before)), 0.0))

    def _step(self, point: Floats, precision: Floats, response: Floats) -> tuple[_Mode, Floats, Floats]:
        scale = np.sqrt(precision.clip(min=1e-100))
        w = self._sample.w * scale[:, None]
        w[:, -1] = response * scale
        fitted, effects = Factorisation(self._structure, self._roots.at(point), scale).smooth(w)
        left = w - fitted
        h = left.T @ left + effects.T @ effects + self._sample.remainder
        h[: len(self.tilt), -1] -= self.tilt
        beta, covariance = least_squares(h, self._sample.used, self._ridge)
        weights = residual_weights(beta, len(h))
        mode = _Mode(beta, effects @ weights, self._x @ beta + fitted @ weights / scale)
        return mode, covariance, left[:, : len(beta)] / scale[:, None]

    def _sites(self, eta: Floats, dispersion: float) -> tuple[float, Floats, Floats]:
        """The log-likelihood less its constant, and each cell's precision and working response. Frozen ones stay."""
        precision, response, own = self._sample.weight.copy(), self._sample.w[:, -1].copy(), eta[self._kept]
        value, slope, curvature = evaluate(
            self._family, self._y, self._weight, (own + self._offset)[:, None], dispersion
        )
        squares = precision * (response - eta) ** 2
        squares[self._kept] = -2 * value[:, 0]
        precision[self._kept] = np.maximum(curvature[:, 0], 1e-10 * self._weight + 1e-100)
        response[self._kept] = own + slope[:, 0] / precision[self._kept]
        return -0.5 * float(squares.sum()), precision, response

    def _penalised(self, mode: _Mode, dispersion: float) -> tuple[float, Floats, Floats]:
        """The penalised deviance, and the sites."""
        loglik, precision, response = self._sites(mode.eta, dispersion)
        weights = residual_weights(mode.beta, len(self._sample.remainder))
        penalty = mode.effects @ mode.effects + weights @ self._sample.remainder @ weights + self._ridge @ mode.beta**2
        return float(penalty - 2 * loglik), precision, response

    def _log_determinant(self, point: Floats, eta: Floats) -> float:
        """Under the expected information, as in glmer. That is the curvature at a response equal to its mean."""
        precision, whole = self._sample.weight.copy(), eta[self._kept] + self._offset
        y = np.exp(whole.clip(max=MAX_ETA)) if self._family.has_theta else self._y
        precision[self._kept] = evaluate(self._family, y, self._weight, whole[:, None], self.dispersion(point))[2, :, 0]
        return Factorisation(self._structure, self._roots.at(point), np.sqrt(precision)).log_determinant


def optimise_laplace(sample: Sample, roots: Roots, guess: Fit, family: Likelihood, ridge: Floats) -> Optimum:
    laplace = _Laplace(sample, roots, family, ridge)
    further = [math.log(max(guess.dispersion, 10 * MIN_DISPERSION))] if family.has_theta else []
    starts = [np.append(start, further) for start in roots.starts(guess.gammas, len(sample.w))]
    laplace.measure_tilt(min(starts, key=laplace.deviance))
    for _ in range(_MAX_ROUNDS):
        found = roots.minimise(laplace.deviance, starts)
        starts, moved = [found.point], laplace.measure_tilt(found.point)
        if moved < _SETTLED or not found.converged:
            break
    mode, covariance, _ = laplace.mode(found.point)
    fit = Fit(mode.beta, roots.gammas(found.point), laplace.dispersion(found.point), covariance)
    return Optimum(fit, laplace.deviance(found.point), found.converged and moved < 100 * _SETTLED)
