"""The mixed logistic model, by assumed density filtering.

The linear predictor has a Gaussian forecast. The observed 0 or 1 is replaced by the weighted Gaussian observation that
would move that forecast to the same mean and variance, and the linear machinery learns from it with σ² fixed at one.
"""

import math
from typing import NamedTuple

import numpy as np

from semastream_models.errors import ModelError
from semastream_models.estimators.mixed.base import Fit, Linear, LinearOptions
from semastream_models.estimators.mixed.layout import (
    KernelLayout,
    Params,
    Sums,
    Workspace,
    params_parts,
    record_parts,
    sums_parts,
)
from semastream_models.estimators.mixed.records import forget
from semastream_models.estimators.mixed.steps import (
    Forecast,
    forecast,
    information_growth,
    renewal_is_due,
    update,
    write_effects,
)
from semastream_models.estimators.mixed.variance import Prior, score_variances
from semastream_models.estimators.priors import MAX_LOGIT, Z95, add_powers, expit, prior_precision
from semastream_models.numeric.jit import Floats, batch_kernel, jit, jit_inline
from semastream_models.numeric.matrices import inverse
from semastream_models.numeric.vectors import dot
from semastream_models.spec.model_spec import ModelSpec
from semastream_models.state.arrays import (
    LOWER,
    POPULATION,
    PREDICTED,
    UPDATED,
    UPPER,
    Batch,
    State,
    count_event,
    look_ahead,
    record_at,
)
from semastream_models.state.decay import DecayStep, decay_step, share_in
from semastream_models.state.schedule import parameter_update_is_due

# The trapezoid rule on a standard normal. It is accurate to 1e-2 at _MAX_VARIANCE, and to 1e-9 below a variance of 6.
_STEP, _REACH = 0.4, 6.4
_WEIGHTS = np.exp(-0.5 * np.arange(-_REACH, _REACH + _STEP / 2, _STEP) ** 2)
_WEIGHTS /= _WEIGHTS.sum()
_MAX_VARIANCE = 100.0

_MIN_CURVATURE = 1e-4
_PRIOR_VARIANCE = 2.5**2


class _Moments(NamedTuple):
    """The probability of a one under a Gaussian linear predictor, and its first two derivatives by the mean."""

    probability: float
    slope: float
    second_derivative: float


@jit
def _integrate(mean: float, variance: float) -> _Moments:
    deviation = math.sqrt(min(variance, _MAX_VARIANCE))
    against = math.exp(deviation * _REACH - min(max(mean, -MAX_LOGIT), MAX_LOGIT))
    ratio = math.exp(-deviation * _STEP)
    probability = slope = second_derivative = 0.0
    for weight in _WEIGHTS:
        p = 1.0 / (1.0 + against)
        spread = weight * p * p * against
        probability += weight * p
        slope += spread
        second_derivative += spread * (1.0 - 2.0 * p)
        against *= ratio
    return _Moments(min(probability, 1.0 - 1e-15), slope, second_derivative)


@jit_inline
def _publish(layout: KernelLayout, params: Params, ahead: Forecast, out: Floats, work: Workspace) -> None:
    variance, size = ahead.own_variance + ahead.shared_variance, len(layout.z)
    out[PREDICTED] = _integrate(ahead.mean, variance).probability
    out[LOWER] = min(expit(ahead.mean - Z95 * math.sqrt(variance)), out[PREDICTED])
    out[UPPER] = max(expit(ahead.mean + Z95 * math.sqrt(variance)), out[PREDICTED])
    # A stranger's probability is averaged over the effects that they might have.
    between = 0.0
    for column in range(size):
        projected = 0.0
        for row in range(size):
            projected += work.z[row] * params.root[row * size + column]
        between += projected * projected
    out[POPULATION] = _integrate(ahead.population, between + ahead.shared_variance).probability


@jit_inline
def _observe(
    layout: KernelLayout,
    record: Floats,
    shard_sums: Floats,
    params: Params,
    age: DecayStep,
    ahead: Forecast,
    y: float,
    work: Workspace,
) -> float:
    """Learn from the Gaussian stand-in for y. Returns its weight."""
    variance, sign = min(ahead.own_variance + ahead.shared_variance, _MAX_VARIANCE), 2.0 * y - 1.0
    moments = _integrate(sign * ahead.mean, variance)
    gradient = moments.slope / moments.probability
    # A surprise far out in a tail has almost no curvature, and its stand-in would lie absurdly far away.
    curvature = max(
        gradient * gradient - moments.second_derivative / moments.probability, _MIN_CURVATURE * gradient, 1e-12
    )
    curvature *= 1.0 - params.curvature_damping[0]
    weight = curvature / max(1.0 - variance * curvature, 0.01)
    working_response = ahead.mean + sign * gradient / curvature
    update(layout, record, shard_sums, params, age, working_response, weight, renewal_is_due(layout, record), work)

    # What the stand-in's likelihood lacks to match the true one.
    constant = math.log(moments.probability) + 0.5 * (math.log1p(weight * variance) + gradient * gradient / curvature)
    share, sums = age.weight * share_in(layout.decay, shard_sums, age.clock), sums_parts(layout, shard_sums)
    for at, value in enumerate((constant, y, moments.probability if y else 1.0 - moments.probability)):
        record_parts(layout, record).extra[at] += age.weight * value
        sums.extra[at] += share * value
    add_powers(sums.powers, share, work.w)
    return float(weight)


@batch_kernel
def _run(layout: KernelLayout, state: State, batch: Batch, start: int, work: Workspace) -> int:
    params = params_parts(layout, state.params)
    for row in range(start, len(batch.y)):
        look_ahead(state, batch, row)
        slot, shard, out = batch.slots[row], batch.shards[row], batch.out[row]
        if batch.forget[row]:
            forget(layout, state, slot, work)
        else:
            record = record_at(state, slot, work.record)
            age = decay_step(layout.decay, state.sums, record, batch.time[row])
            ahead = forecast(layout, record, params, batch.columns[row], age.kept, renewal_is_due(layout, record), work)
            _publish(layout, params, ahead, out, work)
            variance = ahead.shared_variance
            if not math.isnan(batch.y[row]):
                weight = _observe(layout, record, state.sums[shard], params, age, ahead, batch.y[row], work)
                count_event(state, record, slot, shard, information_growth(ahead, weight * age.weight, params))
            mean = ahead.population + write_effects(layout, record, params, out, work)
            for at in range(len(layout.z)):
                variance += work.z[at] * dot(work.z, work.k[at])
            out[UPDATED] = _integrate(mean, max(variance, 0.0)).probability
        if parameter_update_is_due(layout.decay, state):
            return row + 1
    return len(batch.y)


class Logistic(Linear[LinearOptions]):
    """Covariates, random intercepts and slopes, for a response of 0 or 1."""

    def __init__(self, spec: ModelSpec, origin: Floats) -> None:
        super().__init__(spec, origin, ["likelihood constant", "ones", "expected ones"])
        if self.options.start is not None and self.options.start.sigma2 != 1.0:
            raise ModelError("a logistic model has no sigma2 to start from")

    def initial_params(self) -> Floats:
        if self.options.start is not None:
            return self.started(self.options.start)
        params = super().initial_params()
        parts = self.parts(params)
        parts.sigma2[0] = 1.0
        parts.unseen[:] = _PRIOR_VARIANCE * np.array([not column for column in self.design.fixed.products])
        return params

    def run(self, state: State, batch: Batch, row: int) -> int:
        return _run(self.layout, state, batch, row, self.work)

    def estimate(self, sums: Sums, *, cautious: bool) -> Fit:
        beta, covariance = self.least_squares(
            sums, prior_precision(sums.powers, _PRIOR_VARIANCE), keep_aliased=cautious
        )
        mean_zz = self.mean_zz(sums.gram)
        # Where ones are rare, each individual's evidence is slight and far noisier than its Gaussian stand-in admits.
        strength = 1.0 + sums.mass[0] / sums.gram[self.layout.one]
        prior = Prior(inverse(mean_zz) / max(len(mean_zz), 1), mean_zz, strength)
        phi, _ = score_variances(sums, mean_zz, prior, sigma2_is_one=True)
        return Fit(beta, phi * min(1.0, _MAX_VARIANCE / max(float(np.vdot(phi, mean_zz)), 1e-300)), 1.0, covariance)

    def store_intervals(self, fit: Fit, sums: Sums, params: Floats) -> None:
        self.parts(params).unseen[:] = np.where(sums.powers[: self.layout.fixed] > 0, 0.0, _PRIOR_VARIANCE)
        # While rare ones are overpredicted, stand-ins carry more weight than the data have. It would take a long stream
        # to outvote them, so their curvature is scaled down to match the ones that were seen. Their gradient stays.
        seen, expected = (min(count, sums.weight[0] - count) for count in sums.extra[1:])
        self.parts(params).curvature_damping[0] = 1.0 - min((max(seen, 0.0) + 1.0) / (max(expected, 0.0) + 1.0), 1.0)

    def loglik(self, sums: Sums, fit: Fit) -> float:
        return float(sums.extra[0] - 0.5 * (sums.fit[0] + self.residual_squares(sums, fit.beta)))
