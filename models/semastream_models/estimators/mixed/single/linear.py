"""The default SEMA: generalised least squares for β and Fisher scoring for the variances, both from sums."""

import math
from collections.abc import Hashable, Sequence

import numpy as np

from semastream_models.estimators.base import Criterion, affordable_sweeps
from semastream_models.estimators.mixed import rules
from semastream_models.estimators.mixed.fit import Fit, Optimum, Units, least_squares
from semastream_models.estimators.mixed.kernel import Moments
from semastream_models.estimators.mixed.single.kernel import Single
from semastream_models.estimators.mixed.single.layout import KernelLayout, Params, Sums, Workspace
from semastream_models.estimators.mixed.single.linear_refit import Profile, optimise
from semastream_models.estimators.mixed.single.loop import (
    Forecast,
    information_growth,
    is_young,
    renewal_is_due,
    row_loop,
    update,
)
from semastream_models.estimators.mixed.single.records import forget, sweep
from semastream_models.estimators.mixed.variance import Prior, score_variances
from semastream_models.families.base import Z95
from semastream_models.families.gaussian import GAUSSIAN
from semastream_models.numeric.jit import Floats, Ints, jit_inline
from semastream_models.numeric.vectors import packed_indices, unpack
from semastream_models.spec.model_spec import ModelSpec
from semastream_models.spec.rows import Rows
from semastream_models.state.arrays import FREE, INDIVIDUALS, RESIDUAL, SEEN, Batch, N, State
from semastream_models.state.decay import DecayStep, events_seen
from semastream_models.state.schedule import surprise

_DAMPING = 0.1
# With few individuals the likelihood can have two peaks. The other one is looked for at these multiples of a neutral Γ.
_RESTARTS = (0.1, 1.0, 10.0, 100.0)
# Each of the first events is followed by a parameter update. Among few individuals, early ones hasten the next too.
_FIRST_EVENTS, _EARLY_EVENTS, _EARLY_HASTE = 16, 400, 3.0
# Up to so many events, each one renews its record, so that the moments for the variances never lag.
_YOUNG = 4000

# With prior weights, a record's `extra` block holds its number of events and the sum of their weights' logarithms.
_WEIGHT_SUMS = ("events", "log weight")
_EVENTS, _LOG_WEIGHT = range(2)


@jit_inline
def _learn(
    layout: KernelLayout,
    state: State,
    record: Floats,
    params: Params,
    age: DecayStep,
    ahead: Forecast,
    batch: Batch,
    row: int,
    work: Workspace,
) -> float:
    y, weight = batch.y[row] - layout.y_origin - batch.offset[row], batch.weight[row]
    shard_sums = state.sums[batch.shards[row]]
    if len(work.extra):
        work.extra[_EVENTS], work.extra[_LOG_WEIGHT] = 1.0, math.log(weight)
    renewing = renewal_is_due(layout, record) or is_young(state.sums, batch.shards[row], _YOUNG)
    update(layout, record, shard_sums, params, age, y, weight, renewing, work)
    growth = max(information_growth(ahead, weight * age.weight, params), surprise(state, batch.out[row, RESIDUAL]))
    seen = shard_sums[SEEN] if shard_sums[SEEN] >= _EARLY_EVENTS else events_seen(state.sums)
    if seen < _FIRST_EVENTS:
        return 1.0
    return growth * _EARLY_HASTE if seen < _EARLY_EVENTS and shard_sums[N] > 2.0 * shard_sums[INDIVIDUALS] else growth


_run = row_loop(GAUSSIAN, _learn, forget)


class Linear(Single):
    """For a response that is its own site."""

    def __init__(self, spec: ModelSpec, units: Units, extra: Sequence[Hashable] = ()) -> None:
        self._weighted = spec.weighted
        super().__init__(spec, units, _WEIGHT_SUMS if self._weighted else extra)
        if self._weighted:
            self.layout = self.layout._replace(events_at=self.record["extra"].start + _EVENTS)

    def events(self, sums: Sums) -> float:
        return max(float(sums.extra[_EVENTS]), 1e-300) if self._weighted else super().events(sums)

    def _log_weights(self, sums: Sums) -> float:
        return float(sums.extra[_LOG_WEIGHT]) if self._weighted else 0.0

    def run(self, state: State, batch: Batch, row: int) -> int:
        widened_sigma2 = np.square(state.params[self.params["half_width"]] / Z95)
        return _run(self.layout, state, batch, row, widened_sigma2, self.work)

    def sweep(self, state: State, slots: Ints) -> None:
        sweep(self.layout, state, slots, self.work)

    def sweep_rate(self, state: State) -> float:
        total, cost = self.total(state), len(self.details) * self.layout.width**2
        return affordable_sweeps(self.decay, total[INDIVIDUALS], total[self.sums["weight"]][0], cost) if cost else 0.0

    def initial_params(self, start: Fit | None) -> Floats:
        params = np.zeros(self.params.size)
        parts = self.write(start or self.current(params)._replace(sigma2=1.0), params)
        parts.half_width[0] = Z95 * math.sqrt(parts.sigma2[0])
        return params

    def store(self, fit: Fit, state: State) -> None:
        parts, sums = self.write(fit, state.params), self.totals(state)
        gram, events = unpack(sums.gram), self.events(sums)
        freedom = max(events - parts.rank[0], 1.0)
        unbiased = fit.sigma2 * max(events / freedom, 1.0) if self.details else fit.sigma2
        parts.half_width[0] = rules.student(freedom) * math.sqrt(unbiased)
        unseen = rules.unseen_variance(gram[-1, -1] / events, fit.sigma2) * events / sums.gram[self.layout.one]
        parts.unseen[:] = np.where(gram.diagonal()[: self.layout.fixed] > 0.0, 0.0, unseen)

    def estimate(self, state: State, *, cautious: bool) -> Fit:
        sums = self.totals(state)
        events, used = self.events(sums), self.estimable(sums)
        beta, covariance = least_squares(unpack(sums.h), rules.first_columns(used, events) if cautious else used)
        squares, rank = self.residual_squares(sums, beta), np.count_nonzero(covariance.diagonal())
        if not self.details:
            return Fit(beta, np.zeros((0, 0)), float(squares / max(events - rank, min(events, 1.0))), covariance)
        gamma = self._variance_ratio(sums)
        if cautious:
            gamma /= max(float(np.vdot(gamma, self.mean_zz(sums))) / rules.earned_ratio(sums.noise[1] - rank), 1.0)
        # The moments give Γ. The scale comes from E[e'Re] = σ² (tr R + tr AΓ), whose sums hold every event.
        expected = events - sums.fit[1] + np.vdot(self.total_a(sums), gamma)
        return Fit(beta, gamma, float(squares / max(expected, 1e-9 * events)), covariance)

    def _variance_ratio(self, sums: Sums) -> Floats:
        mean_zz, mass = self.mean_zz(sums), max(sums.mass[0], 1e-300)
        mean_a, centre = self.total_a(sums) / mass, self.neutral(mean_zz)
        # Only an individual's repeated events tell Φ from σ², so the prior gives way as they come in.
        repeats = max(self.events(sums) - mass, 0.0)
        prior = Prior(centre, mean_a, 1.0 / (1.0 + repeats))
        phi, sigma2 = score_variances(self.equations(sums), mean_a, prior, self.blocks, sigma2_is_one=False)
        # Sparse data can send σ² to zero in one step. e'R²e / tr R² bounds it from above, and damps that step.
        floor = _DAMPING * sums.noise[0] / max(sums.noise[1], 1e-9)
        sigma2 = max(sigma2, floor, float(np.vdot(phi, mean_zz)) * 1e-15)
        return phi / sigma2 if sigma2 > 0.0 else centre

    def follow_up(self, state: State, before: Fit) -> None:
        if not self.details:
            return
        if len(slots := self.all_if_few(state)):
            self._go_to_optimum(state, slots)
        if before.used.any() and (new := self.current(state.params).used & ~before.used).any():
            self._admit_columns(state, np.flatnonzero(new), before)

    def _go_to_optimum(self, state: State, slots: Ints) -> None:
        grams, sums = self.refit_data(state)
        if self.events(sums) > len(slots) + self.layout.fixed + 1:
            profile = Profile(self.layout, grams, self.events(sums), self.blocks, "ml")
            restarts = [scale * self.neutral(self.mean_zz(sums)) for scale in _RESTARTS]
            self.store(profile.best([self.current(state.params).gamma, *restarts]), state)
            self.converge(state, slots)

    def _admit_columns(self, state: State, columns: Ints, before: Fit) -> None:
        """Renew the records that met these columns while they had no coefficient, so that Φ does not take its place."""
        squares = self.record["gram"].start + packed_indices(self.layout.width).diagonal()[columns]
        if len(slots := np.flatnonzero((state.shard_of != FREE) & state.records[:, squares].any(axis=1))):
            self.store(self.current(state.params.copy())._replace(gamma=before.gamma), state)
            self.sweep(state, slots)
            self.solve(state)

    def loglik(self, state: State, fit: Fit) -> float:
        events = self.events(sums := self.totals(state))
        sigma2 = max(self.residual_squares(sums, fit.beta) / events, 1e-300)
        return float(-0.5 * (sums.fit[0] - self._log_weights(sums) + events * (math.log(2 * math.pi * sigma2) + 1.0)))

    def moments(self, state: State) -> Moments:
        sums, one = self.totals(state), self.design.joint.products.index(())
        gram = unpack(sums.gram)
        return Moments(gram, (gram[one, one], gram[one, -1], gram[-1, -1]), sums.powers)

    def optimum(self, state: State, criterion: Criterion, events: tuple[Rows, Ints] | None) -> Optimum | None:
        grams, sums = self.refit_data(state)
        if not sums.gram[self.layout.one] > 0.0:
            return None
        # REML's likelihood depends on the coding of X. A shift has determinant one, so the origin does not show.
        profile = Profile(self.layout, grams, self.events(sums), self.blocks, criterion)
        optimum = optimise(profile, self.current(state.params).gamma)
        return optimum._replace(loglik=optimum.loglik + self._log_weights(sums) / 2)
