"""The correction as a stage, and the solve that turns its sums into parameters."""

import math

import numpy as np

from semastream_models.engine.correction.layout import (
    BINS,
    FEATURES,
    LAYOUTS,
    REACH,
    RUNNING,
    SHARED_SPANS,
    Params,
    Shape,
    Sums,
)
from semastream_models.engine.correction.loop import NORMAL_SIZE, loop
from semastream_models.engine.stage import Predicted, Stage
from semastream_models.families.base import Z95, likelihood_of
from semastream_models.numeric.jit import Floats
from semastream_models.numeric.matrices import inverse
from semastream_models.numeric.vectors import unpack
from semastream_models.spec.model_spec import ModelSpec
from semastream_models.state.arrays import State
from semastream_models.state.schedule import MAX_UPDATE_GAP, UPDATE_GROWTH

_PRIOR_ERRORS = 100.0
"""For how many errors the histogram's prior counts. It is Student's t(4), with the 95% interval of a normal."""
_BIN_EDGES = np.linspace(-REACH, REACH, BINS + 1)
_T = np.sinh(_BIN_EDGES) * 2.7764 / (Z95 / NORMAL_SIZE)  # 2.7764 is that t's 97.5% quantile
_PRIOR_CUMULATIVE = 0.5 + _T * (_T**2 + 6.0) / (2.0 * (_T**2 + 4.0) ** 1.5)


class Correction(Stage):
    name = "correction"
    layouts = LAYOUTS

    def __init__(self, spec: ModelSpec) -> None:
        super().__init__(spec)
        self._run, edges = loop(likelihood_of(spec)), (LAYOUTS.record, RUNNING, LAYOUTS.sums, LAYOUTS.params)
        timed, crossed = spec.options.time is not None, len(spec.design.factors) > 1
        self._shape = Shape(timed, crossed, *(layout.edges for layout in edges))

    @classmethod
    def suits(cls, spec: ModelSpec) -> bool:
        return spec.options.drift

    def apply(self, state: State, events: Predicted) -> None:
        row, features, params = 0, np.zeros(len(FEATURES)), _params(state)
        while row < len(events.y):
            if not params.bounds.any():
                self.solve(state)
            row = self._run(self._shape, state, events, row, features)
            if params.running[0] >= params.due[0]:
                self.solve(state)

    def solve(self, state: State) -> None:
        params, total = _params(state), _sums(self.merge(state.sums))
        params.running[:], events = total.running, total.running[0]
        params.due[0] = events + min(max(UPDATE_GROWTH * events, 4.0), MAX_UPDATE_GAP)
        params.gap[0] = _typical_gap(total)

        gram = unpack(total.gram)
        ridge = np.diag(gram.diagonal()) * len(FEATURES) / max(events, 1.0)
        params.coefficients[:] = inverse(gram + ridge) @ total.moments
        params.trust[0] = np.clip(total.gate[1] / total.gate[0], 0.0, 1.0) if total.gate[0] else 0.0

        params.candidate[0] = len(total.losses) - 1 - total.losses[::-1].argmin()
        # An error weighs as much as there were events before it, and each of the prior's as the average one.
        seen, prior = np.append(0.0, total.histogram.cumsum()), _PRIOR_ERRORS * max(events / 2, 1.0)
        params.cumulative[:] = (seen + prior * _PRIOR_CUMULATIVE) / (seen[-1] + prior)
        params.bounds[:] = np.sinh(np.interp([0.025, 0.975], params.cumulative, _BIN_EDGES))

    def merge(self, sums: Floats) -> Floats:
        """The population's recent errors add up once they are faded to the latest clock."""
        merged = super().merge(sums)
        if len(active := sums[sums[:, 0] > 0]):
            clocks, shared = active[:, RUNNING["clock"]], RUNNING["shared"]
            spans = np.repeat(SHARED_SPANS, 2) * max(_typical_gap(_sums(merged)), 1e-100)
            merged[shared] = (active[:, shared] * np.exp((clocks - clocks.max()) / spans)).sum(axis=0)
            merged[RUNNING["clock"]] = clocks.max()
        return merged


def _params(state: State) -> Params:
    return Params._make(LAYOUTS.params.views(state.params, Params._fields))


def _sums(sums: Floats) -> Sums:
    return Sums._make(LAYOUTS.sums.views(sums, Sums._fields))


def _typical_gap(sums: Sums) -> float:
    return math.exp(sums.gaps[1] / sums.gaps[0]) if sums.gaps[0] else 0.0
