"""The mixed model: all that surrounds a kernel, written once for every family and every grouping structure."""

import math
from collections.abc import Callable, Iterable
from functools import partial

import numpy as np

from semastream_models.errors import ModelError
from semastream_models.estimators.base import BREAKDOWNS, Belief, Criterion, Estimator, Summary, attempt, require_finite
from semastream_models.estimators.mixed.describe import describe
from semastream_models.estimators.mixed.fit import Fit, Units
from semastream_models.estimators.mixed.kernel import Kernel
from semastream_models.estimators.mixed.options import LinearOptions, read_start
from semastream_models.estimators.mixed.report import report
from semastream_models.estimators.mixed.summary import Presenter
from semastream_models.estimators.warnings import Warnings, check_converged, solve_failed
from semastream_models.numeric.jit import Floats, Ints
from semastream_models.spec.model_spec import ModelSpec
from semastream_models.spec.rows import Rows
from semastream_models.state.arrays import PENDING, SEEN, Batch, N, State
from semastream_models.state.attachment import Attachment
from semastream_models.state.layout import SCALAR
from semastream_models.state.table import Table, learned_slots

CONVERGENCE_WINDOW = 1000
# A sum of squares that has fallen this far below its peak has lost about half of its digits.
_CANCELLATION = 1e7
# Live estimates have not converged if the sums put a fixed effect so many standard errors from where it is.
_UNSETTLED, _EVENTS_TO_SETTLE = 3.0, 30


class MixedModel(Estimator[LinearOptions]):
    """Without a random term, it is a regression."""

    refits = True

    def __init__(self, spec: ModelSpec, origin: Floats, kernel: Callable[[ModelSpec, Units], Kernel]) -> None:
        super().__init__(spec, origin)
        self.units = Units(spec, origin)
        self.kernel = kernel(spec, self.units)
        self.record, self.sums = self.kernel.record, self.kernel.sums
        self.params = self.kernel.params.extended(3, failed_at=SCALAR)
        """`failed_at` is how many events had been seen when a solve last failed."""
        self.details, self.refits_from_events = self.kernel.details, self.kernel.refits_from_events
        self._presenter = Presenter(spec, self.units, self.options.max_levels)
        self._gaussian = spec.family.is_own_site
        self._start = self._read_start()

    def _read_start(self) -> Fit | None:
        if (start := self.options.start) is None:
            return None
        beta, own = read_start(start, self.spec)
        phi = np.eye(len(self.units.random))
        phi[: len(own), : len(own)] = own
        fit = self.units.about_origin(beta, phi, start.sigma2)
        if start.drift is not None:
            fit = fit._replace(drift=np.array([start.drift.variance / start.sigma2, start.drift.time_scale]))
        family = self.kernel.family
        return fit._replace(own=family.read(start.model_dump(), family.parameters.start)[1])

    # Learning

    def initial_params(self) -> Floats:
        return np.append(self.kernel.initial_params(self._start), 0.0)

    def attach(self, table: Table) -> dict[str, Attachment]:
        return self.kernel.attach(table)

    def columns(self, rows: Rows) -> Floats:
        return self.kernel.columns(rows)

    def run(self, state: State, batch: Batch, row: int) -> int:
        return self.kernel.run(state, batch, row)

    def sweep(self, state: State, slots: Ints) -> None:
        self.kernel.sweep(state, slots)

    def sweep_rate(self, state: State) -> float:
        return self.kernel.sweep_rate(state) if self.id_field and self._is_learning(state) else 0.0

    def solve(self, state: State) -> None:
        if self._is_learning(state):
            self.kernel.solve(state)

    def update_parameters(self, state: State) -> None:
        before = self.kernel.current(state.params.copy())
        if not self.kernel.sequential:
            super().update_parameters(state)
        if self._is_learning(state) and not attempt(state, partial(self.kernel.follow_up, before=before)):
            self.note_failure(state)
        attempt(state, partial(self._track_convergence, before=before))

    def note_failure(self, state: State) -> None:
        super().note_failure(state)
        state.params[self.params["failed_at"]] = state.sums[:, SEEN].sum()

    def _has_events(self, state: State) -> bool:
        return bool(state.sums[:, N].any() and state.sums[:, self.sums["weight"]].max() > 0.0)

    def _is_learning(self, state: State) -> bool:
        return not self.frozen and self._has_events(state)

    def _track_convergence(self, state: State, before: Fit) -> None:
        """Thesis (4.18) for β, Φ and σ²: the mean absolute change per event, over a smooth window."""
        now, units, events = self.kernel.current(state.params), self.units, max(state.params[PENDING], 1.0)
        entries = sum((own.stop - own.start) ** 2 for own in units.factors)
        change = [
            np.abs(units.beta(now) - units.beta(before)).sum() / max(len(now.beta), 1),
            np.abs(units.phi(now) - units.phi(before)).sum() / max(entries, 1),
            abs(now.sigma2 - before.sigma2),
        ]
        window = min(max(state.sums[:, SEEN].sum(), 1.0), CONVERGENCE_WINDOW)
        average = state.params[self.params["convergence"]]
        average += (np.array(change) / events - average) * min(events / window, 1.0)

    def recompute(self, records: Floats, clock: float) -> Floats:
        sums = self.blank_sums(records, clock)
        self.kernel.contribute(records, sums)
        return sums

    def shards_with_cancellation(self, state: State) -> list[int]:
        if self.id_field is None or not len(self.kernel.watched):
            return []
        peaks, squares = state.sums[:, self.sums["peaks"]], state.sums[:, self.kernel.watched].clip(min=0.0)
        return np.flatnonzero((peaks > _CANCELLATION * squares).any(axis=1)).tolist()

    def recompute_sums(self, state: State, shard: int, absent: Iterable[Floats] = ()) -> None:
        super().recompute_sums(state, shard, absent)
        if len(self.kernel.watched):
            state.sums[shard, self.sums["peaks"]] = 0.0
        self.kernel.rebuild(state, shard)

    def retire(self, state: State, slots: Ints, before: float) -> None:
        self.kernel.retire(state, slots, before)

    def adopt(self, state: State, fit: Summary) -> None:
        """Predict with a refit's estimates, and renew the records in memory under them. Or fail and change nothing."""
        if not self._has_events(state):
            return
        kernel, slots = self.kernel, learned_slots(state)
        arrays = [*state, *kernel.changed_by_sweeps()]
        adopted, copies = self._presenter.read(fit, kernel.current(state.params).own), [each.copy() for each in arrays]

        def settle(state: State) -> None:
            for _ in range(kernel.adoption_sweeps):
                self.solve(state)
                kernel.store(adopted._replace(covariance=kernel.estimate(state, cautious=True).covariance), state)
                kernel.sweep(state, slots)
            require_finite(state.sums)

        if not attempt(state, settle):
            for array, copy in zip(arrays, copies, strict=True):
                array[:] = copy
            raise ModelError("the refit's estimates are too extreme to go on from, so the live ones stay")

    # Questions

    def summary(self, state: State) -> Summary:
        heading = self.heading(state) | {"estimate": "frozen" if self.frozen else "live"}
        try:
            fit, loglik, warnings = self._latest(state)
        except BREAKDOWNS:
            fit, loglik, warnings = self.kernel.current(state.params), None, solve_failed()
        summary = self._presenter.summary(heading, fit, self.kernel.moments(state))
        summary["warnings"] += warnings
        return summary | {"loglik": loglik, "convergence": self._convergence(state)}

    @np.errstate(all="ignore")
    def _latest(self, state: State) -> tuple[Fit, float | None, Warnings]:
        """The live fit with its log-likelihood, and any doubt about it."""
        kernel, learning = self.kernel, self._is_learning(state)
        fit = kernel.estimate(state, cautious=False) if learning else kernel.current(state.params)
        loglik = kernel.loglik(state, fit) if self._has_events(state) else None
        require_finite(*fit, loglik or 0.0)
        failed_at, updated_at = (
            state.params[self.params["failed_at"]][0],
            state.sums[:, SEEN].sum() - state.params[PENDING],
        )
        if failed_at and updated_at - failed_at < CONVERGENCE_WINDOW:
            return fit, loglik, solve_failed()
        return fit, loglik, check_converged(not learning or self._has_settled(state))

    def _has_settled(self, state: State) -> bool:
        current = self.kernel.current(state.params)
        if not current.used.any() or state.sums[:, N].sum() < _EVENTS_TO_SETTLE:
            return True
        fit = self.kernel.estimate(state, cautious=True)
        gap = (fit.beta - current.beta) ** 2
        return bool((gap <= _UNSETTLED**2 * max(fit.sigma2, 1e-20) * fit.covariance.diagonal())[fit.used].all())

    def _convergence(self, state: State) -> dict[str, float]:
        """Of the live estimates."""
        return dict(zip(("fixed", "phi", "sigma2"), state.params[self.params["convergence"]].tolist(), strict=True))

    def refit(self, state: State, criterion: Criterion) -> Summary:
        return self._refit(state, criterion if self._gaussian else "ml", None)

    def refit_events(self, state: State, rows: Rows, slots: Ints) -> Summary:
        return self._refit(state, "ml", (rows, slots))

    def _refit(self, state: State, criterion: Criterion, events: tuple[Rows, Ints] | None) -> Summary:
        counts, heading = state.records[learned_slots(state), N], self.heading(state)
        heading["estimate"] = criterion
        if self.id_field is not None:
            heading |= {"n": int(counts.sum()), "individuals": len(counts)}
        if not (heading["n"] and self._has_events(state)):
            return self.summary(state)
        weight = self.total(state)[self.sums["weight"]][0] if self.decay.rate else heading["n"]
        try:
            with np.errstate(all="ignore"):
                if (optimum := self.kernel.optimum(state, criterion, events)) is None:
                    return self.summary(state)
            require_finite(*optimum.fit, optimum.loglik)
        except ModelError:
            raise
        except BREAKDOWNS:
            summary = self.summary(state)
            return summary | {"warnings": summary["warnings"] + check_converged(False), "converged": False}
        summary = self._presenter.refit(heading, optimum, self.kernel.moments(state), weight)
        return summary | {"convergence": self._convergence(state)}

    def belief(self, state: State, rows: Rows, slots: Ints) -> Belief:
        return self.kernel.belief(state, rows, slots)

    def individual(self, state: State, slot: int) -> Summary:
        return self._effects(state, 0, [slot])[0]

    def levels(self, state: State, group: str, names: list[str] | None = None) -> dict[str, Summary]:
        factor = [factor.name for factor in self.design.factors].index(group)
        numbers = self.kernel.levels(factor, names)
        return dict(zip(numbers, self._effects(state, factor, list(numbers.values())), strict=True))

    def _effects(self, state: State, factor: int, which: list[int]) -> list[Summary]:
        posterior = self.kernel.posterior(state, factor, np.array(which, dtype=np.int64))
        return self._presenter.effects(factor, posterior, self.kernel.current(state.params).sigma2)

    def sigma(self, state: State) -> float:
        return math.sqrt(max(self.kernel.current(state.params).sigma2, 0.0))

    def describe(self, state: State) -> Summary | None:
        if not self._gaussian or self.spec.weighted or self.design.formula.offsets:
            return None
        return describe(self.design, self.kernel.moments(state).gram, self.units.origin, self.units.y_origin)

    def report(self, summary: Summary) -> str:
        return report(summary, self.kernel.family)
