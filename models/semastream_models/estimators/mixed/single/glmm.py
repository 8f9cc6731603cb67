"""Mixed models of binary and count responses.

The linear predictor has a Gaussian forecast. A response is replaced by its site: the weighted Gaussian observation that
moves this forecast to the same mean and variance. The linear machinery learns from the sites, with σ² fixed at one.
"""

from typing import cast

import numpy as np

from semastream_models.estimators.base import Criterion, Summary
from semastream_models.estimators.mixed.blocks import symmetric_basis
from semastream_models.estimators.mixed.fit import Fit
from semastream_models.estimators.mixed.options import GlmmOptions
from semastream_models.estimators.mixed.single.base import Linear
from semastream_models.estimators.mixed.single.glmm_likelihood import Events, Sites
from semastream_models.estimators.mixed.single.glmm_problem import from_records, from_rows
from semastream_models.estimators.mixed.single.glmm_refit import Problem, optimise
from semastream_models.estimators.mixed.single.layout import Sums, scratch
from semastream_models.estimators.mixed.single.recent import (
    CONSTANT,
    DISPERSION_INFORMATION,
    DISPERSION_TARGET,
    EXTRA,
    Y_SQUARES,
    Y_SUM,
    contribute_all_scores,
    event_labels,
)
from semastream_models.estimators.mixed.single.revision import kernels_for
from semastream_models.estimators.mixed.single.scores import Scores
from semastream_models.estimators.mixed.variance import Equations, Prior, score_variances
from semastream_models.estimators.priors import prior_precision, typical_squares
from semastream_models.estimators.warnings import Warnings, check_constant, check_separation
from semastream_models.families.base import MAX_VARIANCE, likelihood_of
from semastream_models.families.negative_binomial import MAX_DISPERSION, MIN_DISPERSION
from semastream_models.numeric.jit import Floats, Ints
from semastream_models.numeric.matrices import inverse, inverse_factor, unaliased
from semastream_models.numeric.vectors import unpack
from semastream_models.spec.model_spec import ModelSpec
from semastream_models.spec.rows import Rows
from semastream_models.state.arrays import CLOCK, INDIVIDUALS, INFORMATION_GROWTH, PENDING, SEEN, Batch, N, State
from semastream_models.state.schedule import UPDATE_GROWTH
from semastream_models.state.table import learned_slots

# The priors on Φ and on the dispersion are worth so many precisely measured individuals, and events.
_PHI_PRIOR, _DISPERSION_PRIOR = 1.0, 1.0
_START_DISPERSION = 1.0
# A parameter update moves a coefficient by so many of its standard errors, plus so much of η, at most.
_MAX_ERRORS, _MAX_ETA_STEP = 3.0, 1.0
# An update that widens a slope's standard error by this factor, to so much of η, goes only half of the way.
_MAX_WIDENING, _WIDE = 1.4, 1.0
# Up to so many events, an update that moves β by so many standard errors takes this share off the wait for the next.
_SMALL, _MOVING, _HEAD_START = 20_000, 0.3, 0.75
# While a full sweep takes fewer multiplications than this, any move is enough.
_CHEAP = 2e6
# A refit has only a trace of the prior on β, for the sake of separation.
_REFIT_PRIOR_VARIANCE = 1e5
# Revising a site takes about so many multiplications beyond those on its columns.
_SITE_COST = 40


class Glmm(Linear[GlmmOptions]):
    """Covariates, random intercepts and slopes, for any family but the Gaussian."""

    refits = refits_from_events = True

    def __init__(self, spec: ModelSpec, origin: Floats) -> None:
        kept, has_theta = (
            cast(GlmmOptions, spec.options).recent_events * bool(spec.id_field),
            likelihood_of(spec).has_theta,
        )
        extra = EXTRA if has_theta else EXTRA[:DISPERSION_INFORMATION]
        super().__init__(spec, origin, extra, event_labels(spec.design, kept, has_theta=has_theta))
        self.layout = self.layout._replace(kept=kept)
        self.work = scratch(self.layout)
        self.needs_repeats = has_theta or (self.family.support == "binary" and not self.weighted)
        self._kernels = kernels_for(self.likelihood)

    def initial_params(self) -> Floats:
        start = self.options.start
        params = super().initial_params() if start is None else self.started(start)
        parts = self.parts(params)
        if start is None:
            parts.sigma2[0] = 1.0
            parts.unseen[:] = [
                0.0 if column else self.likelihood.prior_variance for column in self.design.fixed.products
            ]
        if self.likelihood.has_theta:
            parts.dispersion[0] = _START_DISPERSION if start is None or start.theta is None else 1.0 / start.theta
        return params

    def advance(self, state: State, batch: Batch, row: int) -> int:
        """While a small model's estimates are on the move, as in a sorted file, it works harder to keep up."""
        before = self.parts(state.params).beta.copy()
        row = super().advance(state, batch, row)
        if state.params[PENDING] == 0.0 and state.sums[:, SEEN].sum() < _SMALL:
            now, cheap = self.current(state.params), self.sweep_cost * state.sums[:, INDIVIDUALS].sum() < _CHEAP
            moving = 0.0 if cheap else _MOVING
            if ((now.beta - before) ** 2 > moving**2 * now.covariance.diagonal()).any():
                state.params[INFORMATION_GROWTH] = _HEAD_START * UPDATE_GROWTH
                self.solve(state)
                self.sweep(state, learned_slots(state))
        return row

    def run(self, state: State, batch: Batch, row: int) -> int:
        return self._kernels.run(self.layout, state, batch, row, self.work)

    def sweep(self, state: State, slots: Ints) -> None:
        self._kernels.sweep(self.layout, state, slots, self.work)

    def sweep_rate(self, state: State) -> float:
        counts = state.sums.sum(axis=0)
        sites = min(counts[N] / max(counts[INDIVIDUALS], 1.0), self.layout.kept)
        width, size = self.layout.width, len(self.details)
        self.sweep_cost = int(size * width**2 + sites * (width * (width + size) + _SITE_COST))
        return super(Linear, self).sweep_rate(state) if self.details or self.layout.kept else 0.0

    def recompute(self, records: Floats, clock: float) -> Floats:
        sums = super().recompute(records, clock)
        contribute_all_scores(self.layout, records, sums)
        return sums

    def store(self, fit: Fit, sums: Sums, params: Floats) -> None:
        """Far from the optimum the sites have next to no curvature, and Newton's step on β needs a limit."""
        now, typical = self.current(params), np.sqrt(typical_squares(sums.powers))
        errors = np.sqrt(now.covariance.diagonal().clip(min=0.0) + self.parts(params).unseen)
        widened = np.sqrt(fit.covariance.diagonal().clip(min=0.0)) * typical
        slopes = now.used & [bool(column) for column in self.design.fixed.products]
        if (widened > np.maximum(_MAX_WIDENING * errors * typical, _WIDE))[slopes].any():
            fit = _halfway(now, fit)
        excess = np.abs(fit.beta - now.beta) * typical / (_MAX_ETA_STEP + _MAX_ERRORS * errors * typical)
        super().store(fit._replace(beta=now.beta + (fit.beta - now.beta) / excess.max(initial=1.0)), sums, params)

    def estimate(self, sums: Sums, *, cautious: bool) -> Fit:
        ridge = prior_precision(sums.powers, self.likelihood.prior_variance)
        beta, covariance = self.least_squares(sums, ridge, keep_aliased=cautious)
        fit = Fit(beta, np.zeros((0, 0)), 1.0, covariance, self._dispersion(sums))
        if not self.details:
            return fit
        mean_zz, scores = self.mean_zz(sums), self._scores(sums, ridge)
        fit = self._from_fixed_sites(fit, sums) if scores is None else self._newton(fit, sums, scores, cautious)
        limit = MAX_VARIANCE if scores is None else MAX_VARIANCE / 2  # a cavity is wider than Φ alone
        return fit._replace(gamma=fit.gamma * min(1.0, limit / max(float(np.vdot(fit.gamma, mean_zz)), 1e-300)))

    def _scores(self, sums: Sums, ridge: Floats) -> Scores | None:
        """None while no record has any: no events are kept, or the state comes from a format that kept none."""
        products, working = sums.scores, sums.working
        if not (len(products) and products[0] > 1e-6 * sums.mass[0] > 0.0):
            return None
        total_a = self.total_a(sums)
        unit = inverse(total_a)
        excess = float(np.vdot(unit, Equations.of(sums).uu)) / max(float(np.vdot(unit, total_a)), 1e-300)
        return Scores.of(products, working, ridge, max(excess, 1e-9))

    def _from_fixed_sites(self, fit: Fit, sums: Sums) -> Fit:
        mean_zz = self.mean_zz(sums)
        # Where ones are rare, each individual's evidence is slight and far noisier than its sites admit.
        prior = Prior(self.neutral(mean_zz), mean_zz, 1.0 + sums.mass[0] / sums.gram[self.layout.one])
        return fit._replace(
            gamma=score_variances(Equations.of(sums), mean_zz, prior, self.blocks, sigma2_is_one=True)[0]
        )

    def _newton(self, fit: Fit, sums: Sums, scores: Scores, cautious: bool) -> Fit:
        mean_zz, equations = self.mean_zz(sums), Equations.of(sums)
        working, centre = scores.working.reshape(mean_zz.shape), self.neutral(mean_zz)
        prior = Prior(centre, inverse(working + centre * len(centre)), _PHI_PRIOR)
        metric = inverse(working + inverse(self.total_a(sums) / sums.mass[0]))
        phi, _ = score_variances(scores.newton(equations), metric, prior, self.blocks, sigma2_is_one=True)
        # A trust region: the step changes the variance of η by half of itself plus a half, at most.
        step = phi - working
        length = np.sqrt(max(float(np.vdot(step @ mean_zz, mean_zz @ step)), 1e-300))
        step *= min(1.0, 0.5 * (1.0 + float(np.vdot(working, mean_zz))) / length)
        beta = fit.beta + fit.used * (scores.beta_by_phi(scores.step_share) @ step.ravel())
        fit = fit._replace(beta=beta, gamma=working + step)
        return fit if cautious else self._allow_for_phi(fit, equations, scores, prior)

    def _allow_for_phi(self, fit: Fit, equations: Equations, scores: Scores, prior: Prior) -> Fit:
        """Add to β's covariance what comes from the error in Φ, along the directions in which Φ is not zero."""
        half = fit.gamma @ inverse_factor(fit.gamma).T  # a root without the directions that rounding leaves
        basis = np.kron(half, half) @ symmetric_basis(self.blocks)
        operator = scores.operator(equations.operator, scores.trust) + prior.strength * np.kron(
            prior.metric, prior.metric
        )
        spread = fit.used[:, None] * scores.beta_by_phi(scores.trust) @ basis
        return fit._replace(covariance=fit.covariance + 2.0 * spread @ inverse(basis.T @ operator @ basis) @ spread.T)

    def _dispersion(self, sums: Sums) -> float:
        if not self.likelihood.has_theta:
            return 0.0
        prior = 0.5 * _DISPERSION_PRIOR / (1.0 + _START_DISPERSION) ** 2
        target, information = sums.extra[DISPERSION_TARGET], max(sums.extra[DISPERSION_INFORMATION], 0.0)
        return float(
            np.clip((target + prior * _START_DISPERSION) / (information + prior), MIN_DISPERSION, MAX_DISPERSION)
        )

    def store_intervals(self, fit: Fit, sums: Sums, params: Floats) -> None:
        seen = sums.powers[: self.layout.fixed] > 0
        self.parts(params).unseen[:] = np.where(seen, 0.0, self.likelihood.prior_variance)

    def loglik(self, sums: Sums, fit: Fit) -> float:
        return float(sums.extra[CONSTANT] - 0.5 * (sums.fit[0] + self.residual_squares(sums, fit.beta)))

    def check_response(self, rows: int, fit: Fit, sums: Sums, *, refitted: bool) -> Warnings:
        events = sums.weight[0] if self.decay.rate else rows
        if found := check_constant(rows, events, sums.extra[Y_SUM], sums.extra[Y_SQUARES]):
            return found
        ridge = self._refit_ridge(sums) if refitted else prior_precision(sums.powers, self.likelihood.prior_variance)
        pull = fit.covariance @ (ridge * fit.beta)
        return (
            []
            if self.frozen and not refitted
            else check_separation(self.design.fixed.names, fit.beta, pull, sums.powers)
        )

    def refit(self, state: State, criterion: Criterion) -> Summary:
        """Exact in the recent events. Older ones count by their sites, and the summary says how many those are."""
        grams, sums = self.refit_data(state)
        if not sums.gram[self.layout.one] > 0.0:
            return self.summary(state)
        recent = np.zeros((len(grams), 0, len(event_labels(self.design, 1, has_theta=self.likelihood.has_theta))))
        if self.layout.kept:
            recent = self.decayed_records(state)[0][:, self.record["events"]].reshape(len(grams), self.layout.kept, -1)
        data = from_records(self.layout, grams, sums.extra, recent, state.sums[:, CLOCK].max(), self._dispersion(sums))
        return self._refit(state, sums, *data)

    def refit_events(self, state: State, rows: Rows, slots: Ints) -> Summary:
        if not len(slots):
            return self.summary(state)
        events, sites = from_rows(self.layout, self.columns(rows), rows, slots)
        return self._refit(state, self.refit_data(state)[1], events, sites, np.zeros(1))

    def _refit_ridge(self, sums: Sums) -> Floats:
        return typical_squares(sums.powers) / _REFIT_PRIOR_VARIANCE

    def _refit(self, state: State, sums: Sums, events: Events, sites: Sites, site_terms: Floats) -> Summary:
        used = unaliased(unpack(sums.gram)[: self.layout.fixed, : self.layout.fixed])
        chosen = np.append(used, True)
        events = events._replace(x=events.x[:, used])
        sites = sites._replace(total=sites.total[np.ix_(chosen, chosen)], z_rows=sites.z_rows[:, :, chosen])
        ridge = self._refit_ridge(sums)[used]
        optimum = optimise(Problem(self.likelihood, events, sites, site_terms, ridge, self.mean_zz(sums), self.blocks))
        widen, fit = np.eye(len(used))[:, used], optimum.fit
        optimum = optimum._replace(fit=fit._replace(beta=widen @ fit.beta, covariance=widen @ fit.covariance @ widen.T))
        summary = self.present_refit(state, "ml", optimum, sums)
        return summary | {"approximated": summary["n"] - len(events.y), "convergence": self.convergence(state)}


def _halfway(now: Fit, fit: Fit) -> Fit:
    """The fit, with its belief about β damped in natural parameters.

    Under separation, sites that are matched to a narrow belief add up to a wide one, and those that are matched to a
    wide belief add up to a narrow one. Undamped, the two take turns and move ever further apart.
    """
    old, new = inverse(now.covariance), inverse(fit.covariance)
    covariance = inverse((old + new) / 2)
    return fit._replace(beta=covariance @ (old @ now.beta + new @ fit.beta) / 2, covariance=covariance)
