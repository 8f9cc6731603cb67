"""The kernel for a response that is not its own site, such as yes or no, a count or an amount.

The linear predictor has a Gaussian forecast. A response is replaced by its site: the weighted Gaussian observation that
moves this forecast to the same mean and variance. The linear machinery learns from the sites, with σ² fixed at one.
"""

from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from semastream_models.estimators.base import Criterion, affordable_sweeps
from semastream_models.estimators.mixed.blocks import symmetric_basis
from semastream_models.estimators.mixed.fit import Fit, Optimum, Units, least_squares
from semastream_models.estimators.mixed.kernel import Moments
from semastream_models.estimators.mixed.options import GlmmOptions
from semastream_models.estimators.mixed.rules import limit_step
from semastream_models.estimators.mixed.single.early import YOUNG, EarlyEvents, shard_owner
from semastream_models.estimators.mixed.single.generalised_refit import Problem, from_records, from_rows, optimise
from semastream_models.estimators.mixed.single.kernel import Single
from semastream_models.estimators.mixed.single.layout import Sums
from semastream_models.estimators.mixed.single.recent import (
    CONSTANT,
    TOTALS,
    WEIGHT,
    Y_SQUARES,
    Y_SUM,
    contribute_all_scores,
    event_labels,
    extra_labels,
)
from semastream_models.estimators.mixed.single.scores import Scores
from semastream_models.estimators.mixed.single.sites import kernels_for
from semastream_models.estimators.mixed.variance import Equations, Prior, score_variances
from semastream_models.estimators.priors import prior_precision, refit_precision, typical_squares
from semastream_models.families.base import likelihood_of
from semastream_models.families.links import MAX_VARIANCE
from semastream_models.numeric.jit import Floats, Ints
from semastream_models.numeric.matrices import inverse, inverse_factor
from semastream_models.numeric.vectors import unpack
from semastream_models.spec.model_spec import ModelSpec
from semastream_models.spec.rows import Rows
from semastream_models.state.arrays import CLOCK, INDIVIDUALS, INFORMATION_GROWTH, SEEN, Batch, N, State
from semastream_models.state.attachment import Attachment
from semastream_models.state.schedule import UPDATE_GROWTH
from semastream_models.state.table import Table, learned_slots

# The prior on Φ is worth so many precisely measured individuals.
_PHI_PRIOR = 1.0
# An update that widens a slope's standard error by this factor, to so much of η, goes only half of the way.
_MAX_WIDENING, _WIDE = 1.4, 1.0
# In a young model, an update that moves β by so many standard errors takes this share off the wait for the next.
_MOVING, _HEAD_START = 0.3, 0.75
# Up to so many events the schedule waits five times as long, in which a handful of events can move β by half a
# standard error. This head start takes four of the five off.
_TINY, _TINY_HEAD_START = 200, 4.0
# While a full sweep takes fewer multiplications than this, any move is enough.
_CHEAP = 2e6
# Revising a site takes about so many multiplications beyond those on its columns.
_SITE_COST = 40


class Generalised(Single):
    refits_from_events = True

    def __init__(self, spec: ModelSpec, units: Units) -> None:
        options, parameters = cast(GlmmOptions, spec.options), likelihood_of(spec).parameters
        kept = options.recent_events if spec.id_field else 0
        super().__init__(spec, units, extra_labels(parameters), event_labels(spec.design, parameters), kept)
        self._kernels, self._early = kernels_for(self.family), EarlyEvents(self.layout.event_size)
        # Whoever lowers `recent_events` wants less stored. With a half-life, the first sites fade anyway.
        self._keeps_early_events = options.recent_events >= GlmmOptions().recent_events and not (
            self.decay.rate or self.frozen
        )
        self._is_slope = np.array([bool(column) for column in self.design.fixed.products], dtype=np.bool_)

    def attach(self, table: Table) -> dict[str, Attachment]:
        if not self._keeps_early_events:
            return {}
        self._early = cast(EarlyEvents, table.attachments.get("early", self._early))
        self.work = self.work._replace(early=self._early.log)
        return {"early": self._early}

    def changed_by_sweeps(self) -> list[NDArray[Any]]:
        return list(self._early.log)

    def run(self, state: State, batch: Batch, row: int) -> int:
        end = self._kernels.run(self.layout, state, batch, row, state.params[self.params["own"]], self.work)
        if self.spec.id_field is None and len(self._early.owners):
            shards = set(batch.shards[row:end][~np.isnan(batch.y[row:end])].tolist())
            self._early.own_shards |= shards
            self._early.changed_shards |= shards
        return end

    def sweep(self, state: State, slots: Ints) -> None:
        if len(self._early.owners):
            self._revise_early(state, slots)
        self._kernels.sweep(self.layout, state, slots, self.work)

    def _revise_early(self, state: State, slots: Ints) -> None:
        """Those of these individuals, or without individuals those of this process's shards."""
        early, due = self._early, {*slots.tolist(), *map(shard_owner, self._early.own_shards)}
        early.sort()
        early.changed_shards |= early.own_shards
        owners, starts = np.unique(early.owners, return_index=True)
        for owner, events in zip(owners.tolist(), np.split(early.events, starts[1:]), strict=False):
            if owner in due:
                shard = int(state.shard_of[owner]) if owner >= 0 else shard_owner(owner)
                self._kernels.revise_early(self.layout, state, owner, shard, events.ravel(), self.work)

    def sweep_rate(self, state: State) -> float:
        total = self.total(state)
        cost, weight = self._sweep_cost(total), total[self.sums["weight"]][0]
        return affordable_sweeps(self.decay, total[INDIVIDUALS], weight, cost) if cost else 0.0

    def _sweep_cost(self, total: Floats) -> int:
        """Roughly how many multiplications it takes to sweep a record."""
        sites = min(total[N] / max(total[INDIVIDUALS], 1.0), self.layout.kept)
        width, size = self.layout.width, len(self.details)
        return int(size * width**2 + sites * (width * (width + size) + _SITE_COST))

    def contribute(self, records: Floats, sums: Floats) -> None:
        super().contribute(records, sums)
        contribute_all_scores(self.layout, records, sums)

    def initial_params(self, start: Fit | None) -> Floats:
        params = np.zeros(self.params.size)
        parts = self.write(start or self.current(params)._replace(sigma2=1.0), params)
        parts.own[:] = self.family.parameters.start if start is None else start.own
        if start is None:
            parts.unseen[~self._is_slope] = self.family.prior_variance
        return params

    def store(self, fit: Fit, state: State) -> None:
        parts, seen = self.write(fit, state.params), self.totals(state).powers[: self.layout.fixed] > 0
        parts.own[:], parts.unseen[:] = fit.own, np.where(seen, 0.0, self.family.prior_variance)

    def solve(self, state: State) -> None:
        now, fit = self.current(state.params), self.estimate(state, cautious=True)
        powers, unseen = self.totals(state).powers, self.parts(state.params).unseen
        typical = np.sqrt(typical_squares(powers))
        errors = np.sqrt(now.covariance.diagonal().clip(min=0.0) + unseen) * typical
        widened = np.sqrt(fit.covariance.diagonal().clip(min=0.0)) * typical
        if (widened > np.maximum(_MAX_WIDENING * errors, _WIDE))[now.used & self._is_slope].any():
            fit = _halfway(now, fit)
        self.store(fit._replace(beta=limit_step(now, fit.beta, unseen, powers)), state)

    def follow_up(self, state: State, before: Fit) -> None:
        """While a small model's estimates are on the move, as in a sorted file, it works harder to keep up."""
        if len(slots := self.all_if_few(state)) or self._early.own_shards:
            self.converge(state, slots)
        if (total := self.total(state))[SEEN] >= YOUNG:
            self._early.clear(state)
        else:
            now = self.current(state.params)
            moving = 0.0 if self._sweep_cost(total) * total[INDIVIDUALS] < _CHEAP else _MOVING
            if ((now.beta - before.beta) ** 2 > moving**2 * now.covariance.diagonal()).any():
                state.params[INFORMATION_GROWTH] = UPDATE_GROWTH * (
                    _TINY_HEAD_START if total[SEEN] < _TINY else _HEAD_START
                )
                self.solve(state)
                self.sweep(state, learned_slots(state))

    def estimate(self, state: State, *, cautious: bool) -> Fit:
        sums = self.totals(state)
        ridge = prior_precision(sums.powers, self.family.prior_variance)
        beta, covariance = least_squares(unpack(sums.h), self.estimable(sums) | cautious, ridge)
        own = self.family.parameters.estimate(sums.extra[TOTALS:], self.parts(state.params).own)
        fit = Fit(beta, np.zeros((0, 0)), 1.0, covariance, own=own)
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
        excess = float(np.vdot(unit, self.equations(sums).uu)) / max(float(np.vdot(unit, total_a)), 1e-300)
        return Scores.of(products, working, ridge, max(excess, 1e-9))

    def _from_fixed_sites(self, fit: Fit, sums: Sums) -> Fit:
        mean_zz = self.mean_zz(sums)
        # Where ones are rare, each individual's evidence is slight and far noisier than its sites admit.
        prior = Prior(self.neutral(mean_zz), mean_zz, 1.0 + sums.mass[0] / sums.gram[self.layout.one])
        return fit._replace(
            gamma=score_variances(self.equations(sums), mean_zz, prior, self.blocks, sigma2_is_one=True)[0]
        )

    def _newton(self, fit: Fit, sums: Sums, scores: Scores, cautious: bool) -> Fit:
        mean_zz, equations = self.mean_zz(sums), self.equations(sums)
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

    def loglik(self, state: State, fit: Fit) -> float:
        sums = self.totals(state)
        return float(sums.extra[CONSTANT] - 0.5 * (sums.fit[0] + self.residual_squares(sums, fit.beta)))

    def moments(self, state: State) -> Moments:
        sums = self.totals(state)
        events = sums.weight[0] if self.decay.rate else state.sums[:, N].sum()
        return Moments(unpack(sums.gram), (events, sums.extra[Y_SUM], sums.extra[Y_SQUARES]), sums.powers)

    def optimum(self, state: State, criterion: Criterion, events: tuple[Rows, Ints] | None) -> Optimum | None:
        """Exact in the events that are at hand. The others count by their sites."""
        layout, (grams, sums), slots = self.layout, self.refit_data(state), learned_slots(state)
        if not self.events(sums) > 0.0:
            return None
        if events is not None:
            observed, sites = from_rows(layout, self.family, self.columns(events[0]), *events)
        else:
            kept, individual = self._stored_events(state, slots)
            clock = state.sums[:, CLOCK].max()
            observed, sites = from_records(layout, self.family, grams, sums.extra, kept, individual, clock)
        own, ridge = self.estimate(state, cautious=True).own, refit_precision(sums.powers)
        problem = Problem(self.family, observed, sites, own, ridge, self.mean_zz(sums), self.blocks)
        learned = state.records[slots, N].sum() if self.spec.id_field else state.sums[:, N].sum()
        return optimise(problem, self.estimable(sums))._replace(approximated=int(learned) - len(observed.y))

    def _stored_events(self, state: State, slots: Ints) -> tuple[Floats, Ints]:
        """Those in these records and in the log, each with its record's position."""
        recent = state.records[slots, self.record["events"]].reshape(-1, self.layout.event_size)
        events = np.vstack([recent, self._early.events])
        individual = np.append(np.arange(len(slots)).repeat(self.layout.kept), slots.searchsorted(self._early.owners))
        held = events[:, WEIGHT] > 0.0
        return events[held], individual[held]


def _halfway(now: Fit, fit: Fit) -> Fit:
    """The fit, with its belief about β damped in natural parameters.

    Under separation, sites that are matched to a narrow belief add up to a wide one, and those that are matched to a
    wide belief add up to a narrow one. Undamped, the two take turns and move ever further apart.
    """
    old, new = inverse(now.covariance), inverse(fit.covariance)
    covariance = inverse((old + new) / 2)
    return fit._replace(beta=covariance @ (old @ now.beta + new @ fit.beta) / 2, covariance=covariance)
