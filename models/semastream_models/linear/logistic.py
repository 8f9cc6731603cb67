"""The mixed logistic model, by assumed density filtering.

The linear predictor has a Gaussian forecast. The observed 0 or 1 is replaced by the weighted Gaussian observation that
would move that forecast to the same mean and variance, and the linear machinery learns from it with σ² fixed at one.
"""

import math
from typing import NamedTuple

import numpy as np

from semastream_models.binary import MAX_LOGIT, Z95, add_powers, expit, prior_precision
from semastream_models.compiled import Floats, batch_kernel, part, small_part
from semastream_models.design import Design
from semastream_models.errors import ModelError
from semastream_models.linear.base import Fit, Linear, LinearOptions
from semastream_models.linear.frame import Frame, Params, Sums, Work, params_parts, record_parts, sums_parts
from semastream_models.linear.records import forget
from semastream_models.linear.steps import Forecast, absorb, conclude, forecast, news_of, renewal_is_due
from semastream_models.linear.variance import Prior, score_variances
from semastream_models.matrices import inverse
from semastream_models.state import (
    LOWER,
    POPULATION,
    PREDICTED,
    UPDATED,
    UPPER,
    Ageing,
    Batch,
    State,
    ageing,
    checkpoint_is_due,
    count_event,
    look_ahead,
    record_at,
    share_in,
)
from semastream_models.vectors import dot

# The trapezoid rule on a standard normal. It is accurate to 1e-2 at _MAX_VARIANCE, and to 1e-9 below a variance of 6.
_STEP, _REACH = 0.4, 6.4
_WEIGHTS = np.exp(-0.5 * np.arange(-_REACH, _REACH + _STEP / 2, _STEP) ** 2)
_WEIGHTS /= _WEIGHTS.sum()
_MAX_VARIANCE = 100.0

_MIN_CURVATURE = 1e-4
_PRIOR_VARIANCE = 2.5**2


class _Moments(NamedTuple):
    """The chance of a one under a Gaussian linear predictor, and its first two derivatives by the mean."""

    chance: float
    slope: float
    bend: float


@part
def _integrate(mean: float, variance: float) -> _Moments:
    deviation = math.sqrt(min(variance, _MAX_VARIANCE))
    against = math.exp(deviation * _REACH - min(max(mean, -MAX_LOGIT), MAX_LOGIT))
    ratio = math.exp(-deviation * _STEP)
    chance = slope = bend = 0.0
    for weight in _WEIGHTS:
        p = 1.0 / (1.0 + against)
        spread = weight * p * p * against
        chance += weight * p
        slope += spread
        bend += spread * (1.0 - 2.0 * p)
        against *= ratio
    return _Moments(min(chance, 1.0 - 1e-15), slope, bend)


@small_part
def _publish(frame: Frame, params: Params, seen: Forecast, out: Floats, work: Work) -> None:
    variance, size = seen.own_variance + seen.shared_variance, len(frame.z)
    out[PREDICTED] = _integrate(seen.mean, variance).chance
    out[LOWER] = min(expit(seen.mean - Z95 * math.sqrt(variance)), out[PREDICTED])
    out[UPPER] = max(expit(seen.mean + Z95 * math.sqrt(variance)), out[PREDICTED])
    # A stranger's chance is averaged over the effects that they might have.
    between = 0.0
    for column in range(size):
        projected = 0.0
        for row in range(size):
            projected += work.z[row] * params.root[row * size + column]
        between += projected * projected
    out[POPULATION] = _integrate(seen.population, between + seen.shared_variance).chance


@small_part
def _observe(
    frame: Frame,
    record: Floats,
    shard_sums: Floats,
    params: Params,
    age: Ageing,
    seen: Forecast,
    y: float,
    work: Work,
) -> float:
    """Learn from the Gaussian stand-in for y. Returns its weight."""
    variance, sign = min(seen.own_variance + seen.shared_variance, _MAX_VARIANCE), 2.0 * y - 1.0
    moments = _integrate(sign * seen.mean, variance)
    gradient = moments.slope / moments.chance
    # A surprise far out in a tail has almost no curvature, and its stand-in would lie absurdly far away.
    curvature = max(gradient * gradient - moments.bend / moments.chance, _MIN_CURVATURE * gradient, 1e-12)
    curvature *= 1.0 - params.doubt[0]
    weight = curvature / max(1.0 - variance * curvature, 0.01)
    stand_in = seen.mean + sign * gradient / curvature
    absorb(frame, record, shard_sums, params, age, stand_in, weight, renewal_is_due(frame, record), work)

    # What the stand-in's likelihood lacks to match the true one.
    constant = math.log(moments.chance) + 0.5 * (math.log1p(weight * variance) + gradient * gradient / curvature)
    share, sums = age.weight * share_in(frame.fading, shard_sums, age.clock), sums_parts(frame, shard_sums)
    for at, value in enumerate((constant, y, moments.chance if y else 1.0 - moments.chance)):
        record_parts(frame, record).extra[at] += age.weight * value
        sums.extra[at] += share * value
    add_powers(sums.powers, share, work.w)
    return float(weight)


@batch_kernel
def _run(frame: Frame, state: State, batch: Batch, start: int, work: Work) -> int:
    params = params_parts(frame, state.params)
    for row in range(start, len(batch.y)):
        look_ahead(state, batch, row)
        slot, shard, out = batch.slots[row], batch.shards[row], batch.out[row]
        if batch.forget[row]:
            forget(frame, state, slot, work)
        else:
            record = record_at(state, slot, work.record)
            age = ageing(frame.fading, state.sums, record, batch.time[row])
            seen = forecast(frame, record, params, batch.columns[row], age.kept, renewal_is_due(frame, record), work)
            _publish(frame, params, seen, out, work)
            variance = seen.shared_variance
            if not math.isnan(batch.y[row]):
                weight = _observe(frame, record, state.sums[shard], params, age, seen, batch.y[row], work)
                count_event(state, record, slot, shard, news_of(seen, weight * age.weight, params))
            mean = seen.population + conclude(frame, record, params, out, work)
            for at in range(len(frame.z)):
                variance += work.z[at] * dot(work.z, work.k[at])
            out[UPDATED] = _integrate(mean, max(variance, 0.0)).chance
        if checkpoint_is_due(frame.fading, state):
            return row + 1
    return len(batch.y)


class Logistic(Linear[LinearOptions]):
    """Covariates, random intercepts and slopes, for a response of 0 or 1."""

    kind = "logistic"
    binary = True

    def __init__(self, design: Design, options: LinearOptions, origin: Floats) -> None:
        if options.start is not None and options.start.sigma2 != 1.0:
            raise ModelError("a logistic model has no sigma2 to start from")
        super().__init__(design, options, origin, ["likelihood constant", "ones", "expected ones"])

    def initial_params(self) -> Floats:
        if self.options.start is not None:
            return self.started(self.options.start)
        params = super().initial_params()
        parts = self.parts(params)
        parts.sigma2[0] = 1.0
        parts.unseen[:] = _PRIOR_VARIANCE * np.array([not column for column in self.design.fixed.products])
        return params

    def run(self, state: State, batch: Batch, row: int) -> int:
        return _run(self.frame, state, batch, row, self.work)

    def estimate(self, sums: Sums, *, cautious: bool) -> Fit:
        beta, covariance = self.least_squares(
            sums, prior_precision(sums.powers, _PRIOR_VARIANCE), keep_aliased=cautious
        )
        mean_zz = self.mean_zz(sums.gram)
        # Where ones are rare, each individual's evidence is slight and far noisier than its Gaussian stand-in admits.
        strength = 1.0 + sums.mass[0] / sums.gram[self.frame.one]
        prior = Prior(inverse(mean_zz) / max(len(mean_zz), 1), mean_zz, strength)
        phi, _ = score_variances(sums, mean_zz, prior, sigma2_is_one=True)
        return Fit(beta, phi * min(1.0, _MAX_VARIANCE / max(float(np.vdot(phi, mean_zz)), 1e-300)), 1.0, covariance)

    def adopt(self, fit: Fit, sums: Sums, params: Floats) -> None:
        self.parts(params).unseen[:] = np.where(sums.powers[: self.frame.fixed] > 0, 0.0, _PRIOR_VARIANCE)
        # While rare ones are overpredicted, stand-ins carry more weight than the data have. It would take a long stream
        # to outvote them, so their curvature is scaled down to match the ones that were seen. Their gradient stays.
        seen, expected = (min(count, sums.weight[0] - count) for count in sums.extra[1:])
        self.parts(params).doubt[0] = 1.0 - min((max(seen, 0.0) + 1.0) / (max(expected, 0.0) + 1.0), 1.0)

    def loglik(self, sums: Sums, fit: Fit) -> float:
        return float(sums.extra[0] - 0.5 * (sums.fit[0] + self.residual_squares(sums, fit.beta)))
