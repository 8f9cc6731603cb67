"""The marginal likelihood of a generalised model, integrated over each individual's effects as glmer does it.

One effect is integrated by adaptive Gauss-Hermite quadrature, and several by the Laplace approximation. The effects are
b = Λv, with v standard normal. Events that are known only by their sites add a quadratic to an individual's integrand.
"""

from typing import NamedTuple

import numpy as np

from semastream_models.families.base import Likelihood
from semastream_models.numeric.jit import Floats, Ints

# Large data get fewer nodes, so that the arrays over events and nodes stay within this many numbers.
_MAX_NODES, _MIN_NODES, _MAX_NUMBERS = 31, 5, 10_000_000
_MAX_STEPS, _MAX_ETA_STEP = 200, 2.0
_STEP = 1e-4
# A curvature that is to steer Newton's method is given at least this share of its usual size.
_LEAST_SHARE = 0.2


class Observations(NamedTuple):
    """A row for each event whose response is at hand."""

    x: Floats
    z: Floats
    y: Floats
    weight: Floats
    offset: Floats
    individual: Ints


class Sites(NamedTuple):
    """The cross-products of the other events' sites, over the columns of X and then the working response."""

    total: Floats
    z_rows: Floats
    """For each individual, the rows for Z."""
    s: Floats
    """For each individual, Z'Z."""
    constant: float
    """What they add to the log-likelihood besides."""
    totals: Floats
    """Their evidence on the family's parameters."""


class _Modes(NamedTuple):
    v: Floats
    eta: Floats
    density: Floats  # each event's, with the curvature that counts in `t`
    t: Floats  # each individual's curvature in b, without the prior
    precision: Floats  # in v, with the prior


class Marginal:
    """The log-likelihood and its gradient. Each call starts from the modes that were last found."""

    def __init__(self, family: Likelihood, events: Observations, sites: Sites) -> None:
        from scipy.sparse import csr_array  # slow to import, and only a refit needs it

        self.family, self.events, self.sites = family, events, sites
        count, (individuals, size, _) = len(events.y), sites.s.shape
        self._members = csr_array((np.ones(count), (events.individual, np.arange(count))), shape=(individuals, count))
        self._zz = (events.z[:, :, None] * events.z[:, None, :]).reshape(count, size * size)
        self._v = np.zeros((individuals, size))
        self.failed_searches = 0
        """How often the modes were not found."""
        nodes = int(np.clip(_MAX_NUMBERS // max(count, individuals, 1), _MIN_NODES, _MAX_NODES))
        self._nodes, weights = np.polynomial.hermite_e.hermegauss(nodes)
        self._log_weights = np.log(weights / weights.sum()) + self._nodes**2 / 2

    def at(self, beta: Floats, half: Floats, own: Floats) -> tuple[float, Floats, Floats]:
        """The log-likelihood at Φ = half half', and its gradients by β and by `half`."""
        events, sites, residual = self.events, self.sites, np.append(-beta, 1.0)
        linear, pull = events.x @ beta + events.offset, sites.z_rows @ residual
        modes = self._modes(linear, pull, half, own)
        integrate = self._quadrature if len(half) == 1 else self._laplace
        value, slopes, effects, by_half = integrate(modes, pull, half, own)
        value += self.family.normaliser(events.y, events.weight, own) - residual @ sites.total @ residual / 2
        by_sites = sites.total @ residual - np.einsum("iqw,iq->w", sites.z_rows, effects)
        return float(value), events.x.T @ slopes + by_sites[:-1], by_half

    def information(self, beta: Floats, half: Floats, own: Floats) -> Floats:
        """X'V⁻¹X at the modes, which is close to the information on β."""
        events, sites = self.events, self.sites
        modes = self._modes(events.x @ beta + events.offset, sites.z_rows @ np.append(-beta, 1.0), half, own)
        curvature = np.maximum(modes.density[2], _LEAST_SHARE * modes.density[3])
        weighted, (_, precision) = events.x * curvature[:, None], self._curvatures(curvature, half)
        information = events.x.T @ weighted + sites.total[:-1, :-1]
        if not len(half):
            return np.asarray(information)
        zx = np.stack([self._sum(weighted * column[:, None]) for column in events.z.T], axis=1)
        vx = half.T @ (zx + sites.z_rows[:, :, :-1])
        return np.asarray(information - np.einsum("iqa,iqb->ab", vx, np.linalg.solve(precision, vx), optimize=True))

    def _sum(self, by_event: Floats) -> Floats:
        return np.asarray(self._members @ by_event)

    def _density(self, eta: Floats, own: Floats) -> Floats:
        return self.family.evaluate(self.events.y, self.events.weight, eta, own)

    def _score(self, slopes: Floats, pull: Floats, effects: Floats) -> Floats:
        """Each individual's gradient by b, without the prior."""
        return np.asarray(self._sum(self.events.z * slopes[:, None]) + pull - _times(self.sites.s, effects))

    def _curvatures(self, by_event: Floats, half: Floats) -> tuple[Floats, Floats]:
        """Each individual's, in b without the prior and in v with it."""
        t = self._sum(self._zz * by_event[:, None]).reshape(self.sites.s.shape) + self.sites.s
        return t, (np.eye(len(half)) + half.T @ t @ half) * (1.0 + 1e-13 * np.eye(len(half)))

    def _modes(self, linear: Floats, pull: Floats, half: Floats, own: Floats) -> _Modes:
        """Newton's method for all individuals at once. A step moves no η by much, so that it cannot overshoot far."""
        who, loadings, v = self.events.individual, self.events.z @ half, self._v
        for steps in range(_MAX_STEPS):
            eta = linear + (loadings * v[who]).sum(axis=1)
            density = self._density(eta[:, None], own)[:, :, 0]
            t, precision = self._curvatures(density[2], half)
            if len(half) and (convex := density[2] < 0.0).any():
                density[2, convex & (np.linalg.eigvalsh(precision)[:, 0] < _LEAST_SHARE)[who]] = 0.0
                t, precision = self._curvatures(density[2], half)
            step = _solve(precision, self._score(density[1], pull, v @ half.T) @ half - v)
            if not np.abs(step).max(initial=0.0) > 1e-9:
                self._v = np.nan_to_num(v)
                break
            limit = _MAX_ETA_STEP / (1 + steps // 20)  # so that no two steps undo each other for ever
            longest = np.full(len(v), limit)
            np.maximum.at(longest, who, np.abs((loadings * step[who]).sum(axis=1)))
            v = v + step * (limit / longest)[:, None]
        else:
            self.failed_searches += 1
        return _Modes(v, eta, density, t, precision)

    def _quadrature(
        self, modes: _Modes, pull: Floats, half: Floats, own: Floats
    ) -> tuple[float, Floats, Floats, Floats]:
        """The log-likelihood, each event's mean slope, the mean effects, and the gradient by `half`."""
        who, z, s = self.events.individual, self.events.z, self.sites.s[:, 0]
        deviation = modes.precision[:, 0] ** -0.5
        v = modes.v + deviation * self._nodes
        value, slope, *_ = self._density(modes.eta[:, None] + (z * half * deviation[who]) * self._nodes, own)
        b = v * half
        heights = self._sum(value) + b * (pull - s * b / 2) - v * v / 2 + self._log_weights
        peak = heights.max(axis=1, keepdims=True)
        shares = np.exp(heights - peak)
        mass = shares.sum(axis=1, keepdims=True)
        shares /= mass
        by_half = np.sum(shares * v * (self._sum(slope * z) + pull - s * b))
        loglik = np.sum(peak + np.log(mass * deviation))
        slopes, effects = (slope * shares[who]).sum(axis=1), (shares * b).sum(axis=1, keepdims=True)
        return float(loglik), slopes, effects, np.full((1, 1), by_half)

    def _laplace(self, modes: _Modes, pull: Floats, half: Floats, own: Floats) -> tuple[float, Floats, Floats, Floats]:
        """The same. The determinant moves with the parameters directly, and through the modes by way of `drift`."""
        who, (value, slope, curvature, _), v = self.events.individual, modes.density, modes.v
        b, loadings = v @ half.T, self.events.z @ half
        covariance = np.linalg.inv(modes.precision).astype(np.float64, copy=False)
        loglik = value.sum() + np.sum(b * (pull - _times(self.sites.s, b) / 2)) - np.sum(v * v) / 2
        loglik -= np.linalg.slogdet(modes.precision).logabsdet.sum() / 2

        third = self._density(modes.eta[:, None] + [-_STEP, _STEP], own)[2] @ [-0.5 / _STEP, 0.5 / _STEP]
        by_eta = -third * (loadings * _times(covariance[who], loadings)).sum(axis=1) / 2
        drift = _times(covariance, self._sum(loadings * by_eta[:, None]))
        slopes, effects = slope + by_eta - curvature * (loadings * drift[who]).sum(axis=1), (v + drift) @ half.T
        by_half = self._score(slopes, pull, effects).T @ v + self._score(slope, pull, b).T @ drift
        return float(loglik), slopes, effects, by_half - (modes.t @ half @ covariance).sum(axis=0)


def _times(matrices: Floats, vectors: Floats) -> Floats:
    return np.asarray(np.einsum("iab,ib->ia", matrices, vectors))


def _solve(matrices: Floats, vectors: Floats) -> Floats:
    if vectors.shape[1] == 1:
        return vectors / matrices[:, 0]
    return np.asarray(np.linalg.solve(matrices, vectors[:, :, None])[:, :, 0])
