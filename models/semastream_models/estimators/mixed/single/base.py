"""What the mixed models with one grouping factor have in common."""

import math
from abc import abstractmethod
from collections.abc import Hashable, Iterable, Sequence
from typing import TypeVar

import numpy as np

from semastream_models.estimators.base import Criterion, Estimator, Summary
from semastream_models.estimators.mixed.blocks import within_blocks
from semastream_models.estimators.mixed.fit import Fit, Optimum
from semastream_models.estimators.mixed.options import LinearOptions, Start, read_start
from semastream_models.estimators.mixed.present import (
    criteria,
    describe_effects,
    fixed_effects,
    random_terms,
    response_scale,
)
from semastream_models.estimators.mixed.report import report
from semastream_models.estimators.mixed.single import records as kernels
from semastream_models.estimators.mixed.single.layout import KernelLayout, Params, Sums, layouts, scratch, watched_sums
from semastream_models.estimators.warnings import Warnings, check_converged, check_groups
from semastream_models.families.base import likelihood_of
from semastream_models.families.gaussian import GAUSSIAN
from semastream_models.numeric.jit import Floats, Ints
from semastream_models.numeric.matrices import inverse, root, unaliased
from semastream_models.numeric.vectors import pack, packed_indices, unpack
from semastream_models.spec.model_spec import ModelSpec
from semastream_models.spec.rows import Rows
from semastream_models.state.arrays import CLOCK, FREE, INDIVIDUALS, PENDING, SEEN, N, State
from semastream_models.state.decay import decay_factor
from semastream_models.state.table import learned_slots

CONVERGENCE_WINDOW = 1000
_CANCELLATION = 1e7
_ADOPTION_PASSES = 4
_FEW_INDIVIDUALS, _MIN_EVENTS, _FEW_EVENTS, _MAX_PASSES = 200, 16, 4000, 8
# Live estimates have not converged if the sums put a fixed effect so many standard errors from where it is.
_UNSETTLED, _EVENTS_TO_SETTLE = 3.0, 30


LinearOptionsT = TypeVar("LinearOptionsT", bound=LinearOptions)


class Linear(Estimator[LinearOptionsT]):
    """A model that keeps the records of layout.py. A subclass brings its kernel and its estimator."""

    needs_repeats = True
    """Whether the effects can be told from the response's own variance only by an individual's repeated events."""

    def __init__(
        self, spec: ModelSpec, origin: Floats, extra: Sequence[Hashable] = (), events: Sequence[Hashable] = ()
    ) -> None:
        super().__init__(spec, origin)
        design, options = self.design, self.options
        self.record, self.sums, self.params = layouts(design, extra, events)
        self.weighted = spec.weighted
        self.likelihood = likelihood_of(spec)
        self.blocks = design.factors[0].blocks if design.factors else ()
        self.details = design.random.names
        self.centring = design.centring(origin)
        ones = design.fixed.ones if self.family is GAUSSIAN else None
        self._beta_offset = np.zeros(len(design.fixed)) if ones is None else origin[-1] * ones

        width, one = len(design.joint) + 1, design.joint.products.index(())
        z = np.array([design.joint.products.index(column) for column in design.random.products], dtype=np.int64)
        weights = int(packed_indices(width)[one, one])
        self.layout = KernelLayout(
            fixed=len(design.fixed),
            width=width,
            one=weights,
            events_at=self.record["gram"].start + weights,
            kept=0,
            z=z.astype(np.uint64),
            z_rows=packed_indices(width)[z].astype(np.uint64),
            watched=watched_sums(self.sums, width, len(z)),
            record_edges=self.record.edges,
            sums_edges=self.sums.edges,
            params_edges=self.params.edges,
            decay=self.decay,
            y_origin=0.0 if ones is None else float(origin[-1]),
            to_user=self.centring.random,
        )
        self._zz = packed_indices(width)[np.ix_(z, z)]
        self._doubling = 2.0 - np.eye(len(design.fixed))
        self.sweep_cost = len(z) * width**2
        self.work = scratch(self.layout)
        if options.start is not None:
            self.started(options.start)

    @abstractmethod
    def estimate(self, sums: Sums, *, cautious: bool) -> Fit:
        """The parameters that the sums give. A cautious fit is for predicting from very few events."""

    @abstractmethod
    def loglik(self, sums: Sums, fit: Fit) -> float:
        """The log-likelihood, with each record at its working Γ."""

    @abstractmethod
    def store_intervals(self, fit: Fit, sums: Sums, params: Floats) -> None:
        """Write what the kernel needs for intervals."""

    @abstractmethod
    def check_response(self, rows: int, fit: Fit, sums: Sums, *, refitted: bool) -> Warnings:
        """The warnings that depend on the family."""

    def columns(self, rows: Rows) -> Floats:
        return self.design.joint.matrix(rows.values, self.centring.origin)

    def started(self, start: Start) -> Floats:
        """Parameters from start values."""
        beta, phi = read_start(start, self.spec)
        back = self.design.centring(-self.centring.origin)
        params = np.zeros(self.params.size)
        parts = self.parts(params)
        parts.beta[:] = back.fixed @ (beta - self._beta_offset)
        parts.root[:] = (back.random @ root(phi / start.sigma2)).ravel()
        parts.sigma2[0], parts.half_width[0] = start.sigma2, 1.96 * math.sqrt(start.sigma2)
        return params

    def totals(self, state: State) -> Sums:
        return Sums._make(self.sums.views(self.total(state), Sums._fields))

    def parts(self, params: Floats) -> Params:
        return Params._make(self.params.views(params, Params._fields))

    def solve(self, state: State) -> None:
        sums = self.totals(state)
        if not self.frozen and state.sums[:, N].any() and sums.gram[self.layout.one] > 0.0:
            fit = self.estimate(sums, cautious=True)
            self.store(fit, sums, state.params)

    def update_parameters(self, state: State) -> None:
        before = state.params.copy()
        super().update_parameters(state)
        if self.details and not self.frozen and len(slots := _all_of_few_records(state)):
            self.converge(state, slots)
        self.track_convergence(before, state)

    def converge(self, state: State, slots: Ints) -> None:
        """While the records are few, it is cheap to sweep them all and solve again until nothing moves."""
        for _ in range(_MAX_PASSES):
            before = self.current(state.params.copy())
            self.sweep(state, slots)
            self.solve(state)
            if self.current(state.params).is_close(before):
                return

    def track_convergence(self, before: Floats, state: State) -> None:
        """Thesis (4.18) for β, Φ and σ²: the mean absolute change per event, over a smooth window."""
        events = max(state.params[PENDING], 1.0)
        old, new = self.in_user_units(self.current(before)), self.in_user_units(self.current(state.params))
        change = [np.abs(a - b).sum() / max(a.size, 1) / events for a, b in zip(old, new, strict=True)]
        window = min(max(state.sums[:, SEEN].sum(), 1.0), CONVERGENCE_WINDOW)
        average = state.params[self.params["convergence"]]
        average += (change - average) * min(events / window, 1.0)

    def store(self, fit: Fit, sums: Sums, params: Floats) -> None:
        """Make a fit the one that the kernel predicts with."""
        parts = self.parts(params)
        parts.beta[:], parts.root[:] = fit.beta, root(fit.gamma).ravel()
        parts.sigma2[0], parts.dispersion[0] = fit.sigma2, fit.dispersion
        self.store_covariance(fit.covariance, params)
        self.store_intervals(fit, sums, params)

    def adopt(self, state: State, summary: Summary) -> None:
        """Predict with a refit's estimates, and renew the records in memory under them, to go on from there."""
        start = Start(**{key: summary[key] for key in ("fixed", "phi", "sigma2", "theta") if key in summary})
        fit, slots = self.current(self.started(start)), learned_slots(state)
        for _ in range(_ADOPTION_PASSES):
            sums = self.totals(state)
            Linear.store(
                self, fit._replace(covariance=self.estimate(sums, cautious=True).covariance), sums, state.params
            )
            self.sweep(state, slots)

    def store_covariance(self, covariance: Floats, params: Floats) -> None:
        params[self.params["covariance"]] = pack(covariance * self._doubling)
        params[self.params["rank"]] = np.count_nonzero(covariance.diagonal())

    def current(self, params: Floats) -> Fit:
        """The fit that the kernel is predicting with."""
        parts = self.parts(params)
        half = parts.root.reshape(self._zz.shape)
        covariance = unpack(parts.covariance) / self._doubling
        return Fit(parts.beta, half @ half.T, float(parts.sigma2[0]), covariance, float(parts.dispersion[0]))

    def least_squares(
        self, sums: Sums, ridge: Floats | float = 0.0, *, most: int | None = None, keep_aliased: bool = False
    ) -> tuple[Floats, Floats]:
        """Generalised least squares over the first `most` columns that are not aliased: β, and (X'RX)⁻¹."""
        fixed, h = self.layout.fixed, unpack(sums.h)
        used = unaliased(unpack(sums.gram)[:fixed, :fixed]) | keep_aliased
        if most is not None:
            used &= used.cumsum() <= most
        covariance = inverse((h[:fixed, :fixed] + ridge * np.eye(fixed)) * np.outer(used, used))
        return covariance @ h[:fixed, -1], covariance

    def residual_squares(self, sums: Sums, beta: Floats) -> float:
        """Σ e'Re."""
        combination = np.zeros(self.layout.width)
        combination[: len(beta)], combination[-1] = -beta, 1.0
        return max(float(combination @ unpack(sums.h) @ combination), 0.0)

    def mean_zz(self, sums: Sums) -> Floats:
        """The mean of zz' over events."""
        return np.asarray(sums.gram[self._zz] / max(self.events(sums), 1e-300))

    def neutral(self, mean_zz: Floats) -> Floats:
        """The Γ under which the effects add a variance of one, in equal shares."""
        return inverse(mean_zz * within_blocks(self.blocks)) / max(len(mean_zz), 1)

    def events(self, sums: Sums) -> float:
        """How many events of unit weight the sums amount to."""
        return float(sums.gram[self.layout.one])

    def total_a(self, sums: Sums) -> Floats:
        """Σ Z'RZ."""
        return sums.h[self._zz]

    def sweep(self, state: State, slots: Ints) -> None:
        kernels.sweep(self.layout, state, slots, self.work)

    def sweep_rate(self, state: State) -> float:
        return super().sweep_rate(state) if self.details else 0.0

    def recompute(self, records: Floats, clock: float) -> Floats:
        sums = self.blank_sums(records, clock)
        kernels.contribute_all(self.layout, records, sums, self.work)
        for name in ("weight", "peaks", "powers"):
            sums[self.sums[name]] = np.nan
        return sums

    def shards_with_cancellation(self, state: State) -> list[int]:
        worn = state.sums[:, self.sums["peaks"]] > _CANCELLATION * state.sums[:, self.layout.watched].clip(min=0.0)
        return np.flatnonzero(worn.any(axis=1)).tolist() if self.id_field else []

    def recompute_sums(self, state: State, shard: int, absent: Iterable[Floats] = ()) -> None:
        super().recompute_sums(state, shard, absent)
        state.sums[shard, self.sums["peaks"]] = 0.0

    def live_fit(self, state: State, sums: Sums) -> Fit:
        return self.current(state.params) if self.frozen else self.estimate(sums, cautious=False)

    def summary(self, state: State) -> Summary:
        sums = self.totals(state)
        learned = state.sums[:, N].any() and sums.gram[self.layout.one] > 0.0
        fit = self.live_fit(state, sums) if learned else self.current(state.params)
        summary = self.present(self.heading(state), "frozen" if self.frozen else "live", fit, sums)
        summary["warnings"] += check_converged(not learned or self._has_settled(state, sums))
        return summary | {"loglik": self.loglik(sums, fit) if learned else None, "convergence": self.convergence(state)}

    def convergence(self, state: State) -> dict[str, float]:
        """Of the live estimates."""
        return dict(zip(("fixed", "phi", "sigma2"), state.params[self.params["convergence"]].tolist(), strict=True))

    def _has_settled(self, state: State, sums: Sums) -> bool:
        if self.frozen or not state.params[self.params["rank"]].any() or state.sums[:, N].sum() < _EVENTS_TO_SETTLE:
            return True
        fit = self.estimate(sums, cautious=True)
        gap = (fit.beta - self.parts(state.params).beta) ** 2
        return bool((gap <= _UNSETTLED**2 * max(fit.sigma2, 1e-20) * fit.covariance.diagonal())[fit.used].all())

    def present(self, heading: Summary, estimate: str, fit: Fit, sums: Sums) -> Summary:
        """A fit in the user's units. An aliased term has a coefficient of zero and no standard error."""
        names, shift = self.design.fixed.names, self.centring.fixed
        beta, phi, _ = self.in_user_units(fit)
        estimable = unaliased(unpack(sums.gram)[: len(names), : len(names)])
        random = random_terms(self.design.factors[0], phi, heading["individuals"]) if self.details else []
        warnings = check_groups(heading["n"], random, needs_repeats=self.needs_repeats)
        return {
            **heading,
            "estimate": estimate,
            "family": self.family.name,
            **response_scale(self.spec),
            **fixed_effects(names, beta, fit.sigma2 * shift @ fit.covariance @ shift.T, fit.used, estimable),
            "group": self.id_field if self.details else None,
            "random_terms": list(self.details),
            "phi": phi.tolist(),
            "random": random,
            **({"sigma2": fit.sigma2} if self.family is GAUSSIAN else {}),
            **({"theta": 1.0 / fit.dispersion} if self.likelihood.has_theta else {}),
            **describe_effects(fit.gamma, self.mean_zz(sums), self.blocks, self.likelihood.link_variance),
            "warnings": warnings + self.check_response(heading["n"], fit, sums, refitted=estimate in ("ml", "reml")),
        }

    def present_refit(self, state: State, criterion: Criterion, optimum: Optimum, sums: Sums) -> Summary:
        """A refit in the user's units, with lme4's information criteria."""
        heading, fit = self.heading(state), optimum.fit
        if self.id_field is not None:
            counts = state.records[state.shard_of != FREE, N]
            heading |= {"n": int(counts.sum()), "individuals": int(np.count_nonzero(counts))}
        count = int(fit.used.sum()) + sum(size * (size + 1) // 2 for size in self.blocks)
        count += self.family is GAUSSIAN or self.likelihood.has_theta
        events = sums.weight[0] if self.decay.rate else heading["n"]
        summary = self.present(heading, criterion, fit, sums)
        summary["warnings"] += check_converged(optimum.converged)
        return summary | criteria(optimum.loglik, count, events, optimum.converged)

    def decayed_records(self, state: State) -> tuple[Floats, Floats]:
        """The records in memory that hold events, and the weight that is left of each."""
        records = state.records[learned_slots(state)]
        return records, np.exp(-self.decay.rate * (state.sums[:, CLOCK].max() - records[:, CLOCK]))

    def refit_data(self, state: State) -> tuple[Floats, Sums]:
        """Each individual's G, and sums whose G and `extra` are added up afresh. Without ids, there is one G."""
        sums = self.totals(state)
        if self.id_field is None:
            return sums.gram[None], sums
        records, weights = self.decayed_records(state)
        grams = records[:, self.record["gram"]] * weights[:, None]
        return grams, sums._replace(gram=grams.sum(axis=0), extra=weights @ records[:, self.record["extra"]])

    def individual(self, state: State, slot: int) -> Summary:
        record, work, params = state.records[slot], scratch(self.layout), self.parts(state.params)
        kept = decay_factor(self.decay, record[CLOCK], state.sums[:, CLOCK].max())
        kernels.estimate_effects(self.layout, record[self.record["gram"]], kept, state.params, work)
        shift, size = self.centring.random, len(self.details)
        errors = np.sqrt((params.sigma2[0] * (shift @ work.k[:, :size] * shift).sum(axis=1)).clip(min=0.0))
        return {
            "n": int(record[N]),
            "effects": dict(zip(self.details, (shift @ work.effects[:size]).tolist(), strict=True)),
            "se": dict(zip(self.details, errors.tolist(), strict=True)),
        }

    def report(self, summary: Summary) -> str:
        return report(summary)

    def in_user_units(self, fit: Fit) -> tuple[Floats, Floats, Floats]:
        beta, shift = self.centring.fixed @ fit.beta + self._beta_offset, self.centring.random
        return beta, fit.sigma2 * shift @ fit.gamma @ shift.T, np.array([fit.sigma2])


def _all_of_few_records(state: State) -> Ints:
    """The slots of every individual, if there are few of them, with few events, and all are in memory."""
    individuals, events = state.sums[:, INDIVIDUALS].sum(), state.sums[:, N].sum()
    # Until there are repeated events to speak of, there is no optimum to converge to.
    if individuals <= _FEW_INDIVIDUALS and max(_MIN_EVENTS, 1.25 * individuals) <= events <= _FEW_EVENTS:
        slots = learned_slots(state)
        if len(slots) == individuals:
            return slots
    return np.zeros(0, dtype=np.int64)
