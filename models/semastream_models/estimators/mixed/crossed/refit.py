"""The exact ML or REML fit of a Gaussian response, from the cells. β and σ² are profiled out, as in lme4."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from semastream_models.estimators.base import Criterion
from semastream_models.estimators.mixed.blocks import whiten_blocks, within_blocks
from semastream_models.estimators.mixed.crossed.cells import CellStore
from semastream_models.estimators.mixed.crossed.fit import (
    Blocks,
    Fit,
    Optimum,
    factor_slices,
    least_squares,
    residual_weights,
)
from semastream_models.estimators.mixed.crossed.layout import NO_LEVEL, RAW_WEIGHT, SHARES, WEIGHT, KernelLayout
from semastream_models.estimators.mixed.crossed.newton import Minimum, Objective, minimise
from semastream_models.estimators.mixed.crossed.system import Factorisation, Structure, Term
from semastream_models.numeric.jit import Flags, Floats
from semastream_models.numeric.matrices import inverse_factor, root, unaliased
from semastream_models.numeric.vectors import unpack
from semastream_models.state.arrays import CLOCK, State
from semastream_models.state.table import learned_slots

# With few cells the likelihood can have several peaks, and a second start costs little.
_FEW_CELLS = 5000
_ZERO, _SMALL = 1e-6, 0.05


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


def collect(layout: KernelLayout, state: State, store: CellStore, totals: Blocks) -> Sample:
    """The cells of every record, from a state that holds them all. `totals` are the records' blocks, added up."""
    slots = learned_slots(state)
    cells, lengths = store.gather(slots)
    decayed = np.exp(-layout.decay.rate * (state.sums[:, CLOCK].max() - cells[:, CLOCK]))
    w, raw = cells[:, layout.cell_w : layout.cell_raw], cells[:, layout.cell_raw : layout.cell_parts[1]]
    raw[:, RAW_WEIGHT : RAW_WEIGHT + 1] *= decayed[:, None]
    own, *others = (w[:, layout.z[columns]] for columns in factor_slices(layout))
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
        used=unaliased(unpack(totals["gram"])[: layout.fixed, : layout.fixed]),
    )


class Roots:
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

    def gammas(self, point: Floats) -> list[Floats]:
        """Exactly singular, if that is where the optimiser was heading."""
        return [half @ half.T for half in self.at(np.where(np.abs(point) < _ZERO, 0.0, point))]

    def scales(self, point: Floats) -> Floats:
        """The standard deviation of the effect that each entry belongs to, and one for any further parameter."""
        rows = [np.linalg.norm(half, axis=1)[:, None] + np.full(half.shape, _SMALL) for half in self._halves(point)]
        return np.append(self._point(rows), np.ones(len(point) - self.count))

    def starts(self, gammas: Sequence[Floats], cells: int) -> list[Floats]:
        """The live estimates, moved off the boundary, and perhaps a neutral point."""
        backs = [np.linalg.pinv(white, rcond=0.0) for white in self._white]
        live = [
            root(back @ gamma @ back.T + 1e-4 * np.eye(len(back))) for back, gamma in zip(backs, gammas, strict=True)
        ]
        return [self._point(live), self._point([np.eye(len(back)) for back in backs])][: 1 + (cells < _FEW_CELLS)]

    def minimise(self, objective: Objective, starts: Sequence[Floats]) -> Minimum:
        return min((minimise(objective, start, self.scales) for start in starts), key=lambda found: found.value)


def optimise(sample: Sample, roots: Roots, guess: Fit, criterion: Criterion) -> Optimum:
    structure, root_weights = Structure(sample.terms), np.sqrt(sample.weight)
    w = sample.w * root_weights[:, None]
    gram, reml = w.T @ w + sample.remainder, criterion == "reml"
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
        return float(deviance), Fit(beta, roots.gammas(point), float(sigma2), covariance)

    found = roots.minimise(lambda point: profile(point)[0], roots.starts(guess.gammas, len(w)))
    return Optimum(profile(found.point)[1], found.value, found.converged)
