"""The default SEMA: generalised least squares for β and Fisher scoring for the variances, both from sums."""

import math
from collections.abc import Hashable, Sequence

import numpy as np

from semastream_models.estimators.base import Criterion, Summary
from semastream_models.estimators.mixed.describe import describe
from semastream_models.estimators.mixed.fit import Fit
from semastream_models.estimators.mixed.options import SemaOptions
from semastream_models.estimators.mixed.single.base import Linear
from semastream_models.estimators.mixed.single.layout import Sums
from semastream_models.estimators.mixed.single.refit import Profile, optimise
from semastream_models.estimators.mixed.single.sema_kernel import EVENTS, LOG_WEIGHT, WEIGHT_SUMS, run_rows
from semastream_models.estimators.mixed.variance import Equations, Prior, score_variances
from semastream_models.estimators.warnings import Warnings, check_constant
from semastream_models.families.base import Z95
from semastream_models.numeric.jit import Floats, Ints
from semastream_models.numeric.vectors import packed_indices, unpack
from semastream_models.spec.model_spec import ModelSpec
from semastream_models.state.arrays import FREE, Batch, State

# Past this ratio of the effects' variance to σ², W'RW is too small a remainder of W'W to compute: the working Γ stops.
_MAX_RATIO = 1e8
_DAMPING = 0.1
# With few individuals the likelihood can have two peaks. The other one is looked for at these multiples of a neutral Γ.
_RESTARTS = (0.1, 1.0, 10.0, 100.0)


class Sema(Linear[SemaOptions]):
    """The linear multilevel model. Without a random term, it is linear regression."""

    refits = True

    def __init__(self, spec: ModelSpec, origin: Floats, extra: Sequence[Hashable] = ()) -> None:
        super().__init__(spec, origin, WEIGHT_SUMS if spec.weighted else extra)
        if spec.weighted:
            self.layout = self.layout._replace(events_at=self.record["extra"].start + EVENTS)

    def events(self, sums: Sums) -> float:
        return max(float(sums.extra[EVENTS]), 1e-300) if self.weighted else super().events(sums)

    def _log_weights(self, sums: Sums) -> float:
        return float(sums.extra[LOG_WEIGHT]) if self.weighted else 0.0

    def initial_params(self) -> Floats:
        if self.options.start is not None:
            return self.started(self.options.start)
        params = super().initial_params()
        parts = self.parts(params)
        parts.sigma2[0], parts.half_width[0] = 1.0, Z95
        return params

    def run(self, state: State, batch: Batch, row: int) -> int:
        return run_rows(self.layout, state, batch, row, self.work)

    def update_parameters(self, state: State) -> None:
        before = self.current(state.params.copy())
        super().update_parameters(state)
        if self.details and not self.frozen and (new := self.current(state.params).used & ~before.used).any():
            self._admit_columns(state, np.flatnonzero(new), before)

    def _admit_columns(self, state: State, columns: Ints, before: Fit) -> None:
        """Renew the records that met these columns while they had no coefficient, so that Φ does not take its place."""
        squares = self.record["gram"].start + packed_indices(self.layout.width).diagonal()[columns]
        slots = np.flatnonzero((state.shard_of != FREE) & state.records[:, squares].any(axis=1))
        if before.used.any() and len(slots):
            self.store(self.current(state.params.copy())._replace(gamma=before.gamma), self.totals(state), state.params)
            self.sweep(state, slots)
            self.solve(state)

    def estimate(self, sums: Sums, *, cautious: bool) -> Fit:
        events = self.events(sums)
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
            gamma = gamma / max(float(np.vdot(gamma, self.mean_zz(sums))) / limit, 1.0)
        # The moments give Γ. The scale comes from E[e'Re] = σ² (tr R + tr AΓ), whose sums hold every event.
        expected = events - sums.fit[1] + np.vdot(self.total_a(sums), gamma)
        return Fit(beta, gamma, float(squares / max(expected, 1e-9 * events)), covariance)

    def _variance_ratio(self, sums: Sums) -> Floats:
        mean_zz, mass = self.mean_zz(sums), max(sums.mass[0], 1e-300)
        mean_a, centre = self.total_a(sums) / mass, self.neutral(mean_zz)
        # Only an individual's repeated events tell Φ from σ², so the prior gives way as they come in.
        repeats = max(self.events(sums) - mass, 0.0)
        prior = Prior(centre, mean_a, 1.0 / (1.0 + repeats))
        phi, sigma2 = score_variances(Equations.of(sums), mean_a, prior, self.blocks, sigma2_is_one=False)
        # Sparse data can send σ² to zero in one step. e'R²e / tr R² bounds it from above, and damps that step.
        floor = _DAMPING * sums.noise[0] / max(sums.noise[1], 1e-9)
        sigma2 = max(sigma2, floor, float(np.vdot(phi, mean_zz)) * 1e-15)
        return phi / sigma2 if sigma2 > 0.0 else centre

    def store_intervals(self, fit: Fit, sums: Sums, params: Floats) -> None:
        parts, gram = self.parts(params), unpack(sums.gram)
        events = self.events(sums)
        freedom = max(events - parts.rank[0], 1.0)
        student = Z95 + 2.4 / freedom + 3.0 / freedom**2
        unbiased = fit.sigma2 * max(events / freedom, 1.0) if self.details else fit.sigma2
        parts.half_width[0] = student * math.sqrt(unbiased)
        # The effect of a level that has not occurred could be as large as the spread of the response.
        spread = gram[-1, -1] / events / fit.sigma2 if fit.sigma2 > 0.0 else 1.0
        parts.unseen[:] = np.where(gram.diagonal()[: self.layout.fixed] > 0.0, 0.0, np.clip(spread, 1.0, _MAX_RATIO))
        parts.unseen[:] *= events / sums.gram[self.layout.one]

    def loglik(self, sums: Sums, fit: Fit) -> float:
        events = self.events(sums)
        sigma2 = max(self.residual_squares(sums, fit.beta) / events, 1e-300)
        return float(-0.5 * (sums.fit[0] - self._log_weights(sums) + events * (math.log(2 * math.pi * sigma2) + 1.0)))

    def check_response(self, rows: int, fit: Fit, sums: Sums, *, refitted: bool) -> Warnings:
        gram = unpack(sums.gram)
        one = self.design.joint.products.index(())
        return check_constant(rows, gram[one, one], gram[one, -1], gram[-1, -1])

    def converge(self, state: State, slots: Ints) -> None:
        grams, sums = self.refit_data(state)
        if self.events(sums) > len(slots) + self.layout.fixed + 1:
            profile, neutral = (
                Profile(self.layout, grams, self.events(sums), self.blocks, "ml"),
                self.neutral(self.mean_zz(sums)),
            )
            self.store(
                profile.best([self.current(state.params).gamma, *(scale * neutral for scale in _RESTARTS)]),
                sums,
                state.params,
            )
            super().converge(state, slots)

    def refit(self, state: State, criterion: Criterion) -> Summary:
        grams, sums = self.refit_data(state)
        if not sums.gram[self.layout.one] > 0.0:
            return self.summary(state)
        # REML's likelihood depends on the coding of X. A shift has determinant one, so the origin does not show.
        profile = Profile(self.layout, grams, self.events(sums), self.blocks, criterion)
        optimum = optimise(profile, self.current(state.params).gamma)
        optimum = optimum._replace(loglik=optimum.loglik + self._log_weights(sums) / 2)
        return self.present_refit(state, criterion, optimum, sums)

    def describe(self, state: State) -> Summary | None:
        if self.weighted or self.design.formula.offsets:
            return None
        origin = self.centring.origin
        return describe(self.design, unpack(self.totals(state).gram), origin, self.layout.y_origin)
