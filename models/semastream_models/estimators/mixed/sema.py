"""The default SEMA: generalised least squares for β and Fisher scoring for the variances, both from sums."""

import math
from typing import ClassVar, Literal, Self

import numpy as np
from pydantic import NonNegativeInt, PositiveInt, model_validator

from semastream_models.estimators.base import Criterion, Summary
from semastream_models.estimators.mixed.base import Fit, Linear, LinearOptions
from semastream_models.estimators.mixed.describe import describe
from semastream_models.estimators.mixed.layout import KernelLayout, Params, Sums, Workspace, params_parts
from semastream_models.estimators.mixed.records import forget
from semastream_models.estimators.mixed.refit import optimise
from semastream_models.estimators.mixed.steps import (
    Forecast,
    forecast,
    information_growth,
    renewal_is_due,
    update,
    write_effects,
)
from semastream_models.estimators.mixed.variance import Prior, score_variances
from semastream_models.estimators.priors import Z95
from semastream_models.numeric.jit import Floats, batch_kernel, jit_inline
from semastream_models.numeric.matrices import inverse
from semastream_models.numeric.vectors import unpack
from semastream_models.state.arrays import (
    CLOCK,
    FREE,
    HELD,
    LOWER,
    POPULATION,
    PREDICTED,
    RESIDUAL,
    SEEN,
    UPDATED,
    UPPER,
    Batch,
    N,
    State,
    count_event,
    look_ahead,
    record_at,
)
from semastream_models.state.decay import decay_step, events_seen
from semastream_models.state.schedule import parameter_update_is_due

# Past this ratio of the effects' variance to σ², W'RW is too small a remainder of W'W to compute: the working Γ stops.
_MAX_RATIO = 1e8
_DAMPING = 0.1
# While there are fewer events than this, each one is followed by a parameter update.
_FIRST_EVENTS = 16


class SemaOptions(LinearOptions):
    adjustable: ClassVar[frozenset[str]] = LinearOptions.adjustable | {"sweep_every"}

    method: Literal["default", "paper"] = "default"
    training: NonNegativeInt = 0
    """The paper's training set: so many events are fitted by EM before the row-by-row updates begin."""
    sweep_every: PositiveInt | None = None
    """The paper's SEMA Update: one EM pass over the records, every so many events."""

    @model_validator(mode="after")
    def _paper_only(self) -> Self:
        if self.method != "paper" and (self.training or self.sweep_every):
            raise ValueError('training and sweep_every belong to method = "paper": the default method needs neither')
        return self


@jit_inline
def publish(layout: KernelLayout, params: Params, ahead: Forecast, out: Floats) -> None:
    """Write a forecast in the user's units, with its 95% interval."""
    half_width = params.half_width[0] * math.sqrt(1.0 + ahead.own_variance + ahead.shared_variance)
    out[PREDICTED] = layout.y_origin + ahead.mean
    out[LOWER], out[UPPER] = out[PREDICTED] - half_width, out[PREDICTED] + half_width
    out[POPULATION] = layout.y_origin + ahead.population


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
            age, renewing = (
                decay_step(layout.decay, state.sums, record, batch.time[row]),
                renewal_is_due(layout, record),
            )
            ahead = forecast(layout, record, params, batch.columns[row], age.kept, renewing, work)
            publish(layout, params, ahead, out)
            out[RESIDUAL] = Z95 * (batch.y[row] - out[PREDICTED]) / (out[UPPER] - out[PREDICTED])
            out[HELD] = abs(out[RESIDUAL]) > batch.tolerance[row]
            if not (math.isnan(batch.y[row]) or out[HELD]):
                y = batch.y[row] - layout.y_origin
                update(layout, record, state.sums[shard], params, age, y, 1.0, renewing, work)
                first = state.sums[shard, SEEN] < _FIRST_EVENTS and events_seen(state.sums) < _FIRST_EVENTS
                count_event(state, record, slot, shard, 1.0 if first else information_growth(ahead, age.weight, params))
            out[UPDATED] = out[POPULATION] + write_effects(layout, record, params, out, work)
        if out[HELD] or parameter_update_is_due(layout.decay, state):
            return row + 1
    return len(batch.y)


class Sema(Linear[SemaOptions]):
    """The linear multilevel model. Without a random term, it is linear regression."""

    refits = True

    def initial_params(self) -> Floats:
        if self.options.start is not None:
            return self.started(self.options.start)
        params = super().initial_params()
        parts = self.parts(params)
        parts.sigma2[0], parts.half_width[0] = 1.0, Z95
        return params

    def run(self, state: State, batch: Batch, row: int) -> int:
        return _run(self.layout, state, batch, row, self.work)

    def estimate(self, sums: Sums, *, cautious: bool) -> Fit:
        events = sums.gram[self.layout.one]
        beta, covariance = self.least_squares(sums, most=max(int(events / 2), 1) if cautious else None)
        squares = self.residual_squares(sums, beta)
        if not self.details:
            freedom = max(events - np.count_nonzero(covariance.diagonal()), min(events, 1.0))
            return Fit(beta, np.zeros((0, 0)), float(squares / freedom), covariance)
        gamma = self._variance_ratio(sums)
        if cautious:
            # With no degrees of freedom left for σ², the likelihood grows for ever with Γ. So Γ has to earn its size.
            freedom = max(sums.noise[1] - np.count_nonzero(covariance.diagonal()), 0.0)
            limit = min(20.0 * (1.0 + freedom) ** 3, _MAX_RATIO)
            gamma = gamma / max(float(np.vdot(gamma, self.mean_zz(sums.gram))) / limit, 1.0)
        # The moments give Γ. The scale comes from E[e'Re] = σ² (tr R + tr AΓ), whose sums hold every event.
        expected = events - sums.fit[1] + np.vdot(self.total_a(sums), gamma)
        return Fit(beta, gamma, float(squares / max(expected, 1e-9 * events)), covariance)

    def _variance_ratio(self, sums: Sums) -> Floats:
        mean_zz, mass = self.mean_zz(sums.gram), max(sums.mass[0], 1e-300)
        mean_a, centre = self.total_a(sums) / mass, inverse(mean_zz) / len(mean_zz)
        # Only an individual's repeated events tell Φ from σ², so the prior gives way as they come in.
        repeats = max(sums.gram[self.layout.one] - mass, 0.0)
        prior = Prior(centre, mean_a, 1.0 / (1.0 + repeats))
        phi, sigma2 = score_variances(sums, mean_a, prior, sigma2_is_one=False)
        # Sparse data can send σ² to zero in one step. e'R²e / tr R² bounds it from above, and damps that step.
        floor = _DAMPING * sums.noise[0] / max(sums.noise[1], 1e-9)
        sigma2 = max(sigma2, floor, float(np.vdot(phi, mean_zz)) * 1e-15)
        return phi / sigma2 if sigma2 > 0.0 else centre

    def store_intervals(self, fit: Fit, sums: Sums, params: Floats) -> None:
        parts, gram = self.parts(params), unpack(sums.gram)
        events = sums.gram[self.layout.one]
        freedom = max(events - parts.rank[0], 1.0)
        student = Z95 + 2.4 / freedom + 3.0 / freedom**2
        unbiased = fit.sigma2 * max(events / freedom, 1.0) if self.details else fit.sigma2
        parts.half_width[0] = student * math.sqrt(unbiased)
        # The effect of a level that has not occurred could be as large as the spread of the response.
        spread = gram[-1, -1] / events / fit.sigma2 if fit.sigma2 > 0.0 else 1.0
        parts.unseen[:] = np.where(gram.diagonal()[: self.layout.fixed] > 0.0, 0.0, np.clip(spread, 1.0, _MAX_RATIO))

    def loglik(self, sums: Sums, fit: Fit) -> float:
        events = sums.gram[self.layout.one]
        sigma2 = max(self.residual_squares(sums, fit.beta) / events, 1e-300)
        return float(-0.5 * (sums.fit[0] + events * (math.log(2 * math.pi * sigma2) + 1.0)))

    def refit(self, state: State, criterion: Criterion) -> Summary:
        if self.id_field is None:
            grams = self.totals(state).gram[None]
        else:
            held = state.records[(state.shard_of != FREE) & (state.records[:, N] > 0)]
            weights = np.exp(-self.decay.rate * (state.sums[:, CLOCK].max() - held[:, CLOCK]))
            grams = held[:, self.record["gram"]] * weights[:, None]
        gram = grams.sum(axis=0)
        if not gram[self.layout.one] > 0.0:
            return self.summary(state)
        optimum = optimise(self.layout, grams, self.current(state.params).gamma, criterion)
        count = optimum.fit.used.sum() + len(self.details) * (len(self.details) + 1) // 2 + 1
        # REML's likelihood depends on the coding of X. A shift has determinant one, so the origin does not show.
        summary = {**self.heading(state), "estimate": criterion, **self.present(optimum.fit, gram)}
        if self.id_field is not None:
            summary |= {"n": int(held[:, N].sum()), "individuals": len(held)}
        return summary | {
            "loglik": -optimum.deviance / 2,
            "aic": optimum.deviance + 2.0 * int(count),
            "bic": optimum.deviance + math.log(gram[self.layout.one]) * int(count),
            "converged": optimum.converged,
        }

    def describe(self, state: State) -> Summary | None:
        origin = self.centring.origin
        return describe(self.design, unpack(self.totals(state).gram), origin, self.layout.y_origin)
