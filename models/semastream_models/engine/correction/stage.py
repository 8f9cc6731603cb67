"""The correction's loop over events, and its solve."""

import math
from collections.abc import Callable
from functools import cache

import numpy as np

from semastream_models.engine.correction import scale, shift
from semastream_models.engine.correction.layout import (
    BINS,
    EDGES,
    FEATURES,
    LAYOUTS,
    REACH,
    RUNNING,
    SHARED_SPANS,
    Edges,
    Params,
    Record,
    Running,
    Sums,
)
from semastream_models.engine.stage import Predicted, Stage
from semastream_models.families.base import Likelihood, likelihood_of
from semastream_models.numeric.jit import Floats, batch_kernel, jit_inline
from semastream_models.numeric.matrices import inverse
from semastream_models.numeric.simd import split
from semastream_models.numeric.vectors import add_outer, add_scaled, dot, unpack
from semastream_models.spec.model_spec import ModelSpec
from semastream_models.state.arrays import DRIFT, ETA, HELD, LOWER, PREDICTED, TAIL, UPDATED, UPPER, VARIANCE, State
from semastream_models.state.schedule import MAX_UPDATE_GAP, UPDATE_GROWTH

_UNTRUSTED_EVENTS = 16
"""Before so many, and while the response is constant, a kernel's variances have no scale to weigh errors by."""
_MOST_DEVIATIONS = 5.0
_PRIOR_ERRORS = 100.0
"""For how many errors the histogram's prior counts. It is Student's t(4), with the 95% interval of a normal."""
_BIN_EDGES = np.linspace(-REACH, REACH, BINS + 1)
_T = np.sinh(_BIN_EDGES) * 2.7764 / (1.96 / scale.NORMAL_SIZE)
_PRIOR_CUMULATIVE = 0.5 + _T * (_T**2 + 6.0) / (2.0 * (_T**2 + 4.0) ** 1.5)


class Correction(Stage):
    name = "correction"
    layouts = LAYOUTS

    def __init__(self, spec: ModelSpec) -> None:
        super().__init__(spec)
        self._run = _loop(likelihood_of(spec))

    @classmethod
    def suits(cls, spec: ModelSpec) -> bool:
        return spec.options.drift

    def apply(self, state: State, events: Predicted) -> None:
        row, features, params = 0, np.zeros(len(FEATURES)), _params(state)
        timed, crossed = self.spec.options.time is not None, len(self.spec.design.factors) > 1
        while row < len(events.y):
            if not params.bounds.any():
                self.solve(state)
            row = self._run(EDGES, state, events, row, timed, crossed, features)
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
        seen = np.append(0.0, total.histogram.cumsum()) / max(total.histogram.sum(), 1.0)
        params.cumulative[:] = (events * seen + _PRIOR_ERRORS * _PRIOR_CUMULATIVE) / (events + _PRIOR_ERRORS)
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


@cache
def _loop(family: Likelihood) -> Callable[[Edges, State, Predicted, int, bool, bool, Floats], int]:
    link, mean_of, slope_of = family.link.apply, family.link.inverse, family.link.slope
    numeric, whole, discrete = family.is_own_site, family.domain.whole, family.domain.whole or family.domain.trials
    covers_response = family.interval_covers_response
    # A link is curved, so the regression's straight line holds only so far.
    furthest = math.inf if numeric else 4.0 if family.domain.trials else 1.0

    @jit_inline
    def move(out: Floats, by: float) -> None:
        """Shift a prediction and its interval on the link's scale."""
        slope = slope_of(out[PREDICTED])
        for column in range(PREDICTED, UPPER + 1):
            if numeric or out[column] > 0.0:
                out[column] = mean_of(link(out[column]) + by)
        stretch = slope_of(out[PREDICTED]) / slope
        out[VARIANCE] *= stretch if discrete else stretch * stretch
        out[ETA] += by

    @jit_inline
    def narrow(out: Floats, share: float) -> None:
        """Keep a share of the interval's width."""
        for column in range(LOWER, UPPER + 1):
            bound = out[column] + (1.0 - share) * (out[PREDICTED] - out[column]) * (out[column] > 0.0)
            out[column] = (bound + 0.5) // 1.0 if whole else bound
        out[VARIANCE] *= share * share

    @batch_kernel
    def run(edges: Edges, state: State, events: Predicted, first: int, timed: bool, crossed: bool, f: Floats) -> int:
        params = split(Params, state.params, edges.params)
        running, gap = split(Running, params.running, edges.running), params.gap[0]
        for row in range(first, len(events.y)):
            y, out, slot, count = events.y[row], events.out[row], events.slots[row], running.events[0]
            record, time = split(Record, state.records[slot], edges.record), events.time[row] if timed else count
            elapsed = time - record.time[0] if record.counts[0] else 0.0
            # An individual's momentum is good for a typical gap, and then fades as the population's does.
            own = shift.left_after(max(abs(elapsed) - gap, 0.0), SHARED_SPANS[-1] * gap)
            deviation, before = math.sqrt(max(out[VARIANCE], 1e-100)), out[PREDICTED]
            root = max(slope_of(before) / deviation, 1e-100)  # of the information
            known = shift.write_features(f, running, record, time, gap, root * root, own)
            proposed = dot(params.coefficients, f)
            by = min(max(params.trust[0] * proposed, -furthest), furthest)
            if by:
                move(out, by)

            error, uncorrected = (y - out[PREDICTED]) / deviation, (y - before) / deviation
            common, place = scale.common_scale(running, 1), 0.0
            # Where the correction has nothing to go on, errors are as large as they would be without it.
            gained = max(scale.common_scale(running, 2) / common, 1.0)
            widening = 1.0 + (1.0 - known * own) * (gained - 1.0)
            if numeric:
                size = widening * scale.candidate_scale(record, common, int(params.candidate[0]))
                out[LOWER] = out[PREDICTED] + deviation * size * params.bounds[0]
                out[UPPER] = out[PREDICTED] + deviation * size * params.bounds[1]
                out[VARIANCE] *= (size / scale.NORMAL_SIZE) ** 2
                if not math.isnan(y):
                    place = scale.place_of(error / size)
                    out[TAIL] = scale.tail_at(params.cumulative, place)
            elif covers_response:
                narrow(out, widening / gained)
            out[LOWER], out[UPPER] = min(out[LOWER], out[PREDICTED]), max(out[UPPER], out[PREDICTED])
            if crossed:  # its kernel has no drift of its own
                out[DRIFT] = params.trust[0] * dot(params.coefficients[4:], f[4:])
            if math.isnan(y) or out[HELD] or not events.weight[row]:
                out[UPDATED] = out[PREDICTED]
                continue

            sums = split(Sums, state.sums[events.shards[row]], edges.sums)
            trusted = count >= _UNTRUSTED_EVENTS and running.events[1] > 0.0
            score = trusted * root * min(max(uncorrected, -_MOST_DEVIATIONS), _MOST_DEVIATIONS)
            information = trusted * root * root
            add_outer(sums.gram, count * information, f)
            add_scaled(sums.moments, count * score, f)
            sums.gate[0] += count * information * proposed * proposed
            sums.gate[1] += count * score * proposed
            if numeric:
                scale.judge_candidates(sums.losses, record, common, error)
                sums.histogram[int(place)] += count + 1.0
            if elapsed > 0.0:
                sums.gaps[0] += 1.0
                sums.gaps[1] += math.log(elapsed)
                params.due[0] *= gap > 0.0
            if not count:
                params.first[0] = y
            for which in range(2):
                each = split(Running, sums.running if which else params.running, edges.running)
                shift.add_shared(each, time, gap, score, information)
                scale.add_common(each, scale.common_weight(count), error, uncorrected)
                each.events[0] += 1.0
                each.events[1] += y != params.first[0]
            if elapsed >= 0.0:
                record.time[0] = time
                shift.add_own(record, f[0], score, information)
            scale.add_size(record, error)
            state.changed[slot] = True
            if running.events[0] >= params.due[0]:
                return row + 1
        return len(events.y)

    return run
