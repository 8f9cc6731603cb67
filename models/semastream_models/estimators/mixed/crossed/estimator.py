"""The estimator of a mixed model with several grouping factors, for every family."""

import math
from collections.abc import Iterable, Sequence

import numpy as np
from scipy.linalg import block_diag

from semastream_models.errors import ModelError
from semastream_models.estimators.base import DECAY_SWEEPS, SWEEPS, Criterion, Estimator, Summary
from semastream_models.estimators.mixed.crossed import loop
from semastream_models.estimators.mixed.crossed.arrays import LENGTH
from semastream_models.estimators.mixed.crossed.cells import CellStore
from semastream_models.estimators.mixed.crossed.fit import Blocks, Fit, mean_squares
from semastream_models.estimators.mixed.crossed.layout import (
    NO_LEVEL,
    Labels,
    ParamPositions,
    RecordPositions,
    kernel_layout,
    scratch,
)
from semastream_models.estimators.mixed.crossed.solver import Posterior, Solver
from semastream_models.estimators.mixed.crossed.steps import FEW_CELLS
from semastream_models.estimators.mixed.crossed.summary import Presenter
from semastream_models.estimators.mixed.describe import describe
from semastream_models.estimators.mixed.options import LinearOptions, read_start
from semastream_models.estimators.mixed.report import report
from semastream_models.estimators.mixed.single.base import CONVERGENCE_WINDOW
from semastream_models.estimators.priors import prior_precision, typical_squares
from semastream_models.estimators.warnings import refit_unavailable
from semastream_models.families.base import likelihood_of
from semastream_models.numeric.jit import Floats, Ints
from semastream_models.numeric.vectors import packed_indices, unpack
from semastream_models.spec.model_spec import ModelSpec
from semastream_models.spec.rows import Rows
from semastream_models.state.arrays import CLOCK, INDIVIDUALS, PENDING, SEEN, Batch, N, State
from semastream_models.state.attachment import Attachment
from semastream_models.state.layout import Layout
from semastream_models.state.table import Table, learned_slots

# Every record gets its full number of sweeps while a pass costs as much as so many cells. Beyond that, levels have
# many events and move little, and the sweeps thin out faster than the cells grow.
_CHEAP_PASS, _THINNING, _LEAST_PASSES = 6000.0, 1.3, 0.5
_FEW_EVENTS, _YOUNG_PACE = 5000, 2.5
_CANCELLATION = 1e7
_ADOPTION_PASSES = 50
# Under separation the likelihood has no peak. A ridge of this share of a column's typical square gives a refit one.
_REFIT_RIDGE = 1e-7


class Crossed(Estimator[LinearOptions]):
    """Backfitting for the other factors, with the individual's term eliminated exactly."""

    refits = True
    store: CellStore
    """There is none until `attach`. A summary does not need it."""

    def __init__(self, spec: ModelSpec, origin: Floats) -> None:
        super().__init__(spec, origin)
        if self.options.sequential:
            raise ModelError('method = "paper" takes one grouping factor: leave `method` out to use several')
        self.likelihood, self.gaussian = likelihood_of(spec), spec.family.support == "real"
        self.labels = labels = Labels.of(self.design, raw=not self.gaussian)
        self.record, self.sums, self.params = labels.record(), labels.sums(), labels.params()
        self.details, self.presenter = self.design.random.names, Presenter(spec, origin)
        to_user = block_diag(*self.presenter.to_user)
        self.layout = kernel_layout(
            labels, self.likelihood, self.decay, self.options.max_cells, self.presenter.y_origin, to_user
        )
        self.blocks = [factor.blocks for factor in self.design.factors]
        self.solver = Solver(self.layout, self.likelihood, self.blocks, self.presenter.one)
        self.work = scratch(self.layout, 4 * FEW_CELLS)
        self._squares = self.sums["gram"].start + packed_indices(self.layout.width).diagonal()
        self.initial_params()

    def attach(self, table: Table) -> dict[str, Attachment]:
        store = table.attachments.get("cells")
        if not isinstance(store, CellStore):
            store = CellStore(self.labels, table, self.decay.rate, self.options.max_levels)
        self.store, self._shard_sums = store, table.sums
        return {"cells": store}

    def initial_params(self) -> Floats:
        params = super().initial_params()
        blocks, layout = self._params_of(params), self.layout
        blocks["shift"].reshape(layout.shifts, -1)[:, layout.width : layout.width + layout.shifts] = np.eye(
            layout.shifts
        )
        blocks["inflation"][0] = 1.0
        if self.options.start is not None:
            start = self.options.start
            beta, phi = read_start(start, self.spec)
            phis = [phi, *(np.eye(len(columns)) for columns in self.labels.factors[1:])]
            self.solver.store(self.presenter.about_origin(beta, phis, start.sigma2, start.theta), blocks)
            return params
        if not self.gaussian:
            blocks["unseen"][:] = [0.0 if column else self.likelihood.prior_variance for column in self.labels.fixed]
        self.solver.store(self.solver.current(blocks)._replace(dispersion=self.presenter.dispersion(1.0, None)), blocks)
        return params

    def columns(self, rows: Rows) -> Floats:
        layout, seen = self.layout, self._shard_sums[:, SEEN].sum()
        columns = np.zeros((len(rows.y), layout.width + layout.factors - 1))
        columns[:, : layout.width - 1] = self.design.joint.matrix(rows.values, self.presenter.centring.origin)
        learning = ~np.isnan(rows.y) & (rows.weight > 0.0)
        for at, names in enumerate(rows.groups.T.tolist()):
            columns[:, layout.width + at] = self.store.levels.number(at + 1, names, learning, seen)
        return columns

    def run(self, state: State, batch: Batch, row: int) -> int:
        store, levels = self.store, self.store.levels
        store.cover(len(state.records))
        cells = int(store.arrays.extents[batch.slots[row], LENGTH])
        store.make_room(2 * cells + 2)
        levels.make_room(int(levels.arrays.used[batch.shards[row]]) + self.layout.factors)
        self._fit_workspace(cells)
        return loop.run(self.layout, state, batch, row, store.arrays, levels.arrays, self.work)

    def _fit_workspace(self, cells: int) -> None:
        if cells >= len(self.work.e):
            self.work = scratch(self.layout, 2 * cells)

    def solve(self, state: State) -> None:
        sums, params = self._totals(state), self._params_of(state.params)
        if (
            not self.frozen
            and state.sums[:, N].any()
            and sums["weight"][0] > 0.0
            and self.store.levels.arrays.used.any()
        ):
            self.solver.solve(sums, self.store.levels, state.sums[:, CLOCK].max(), params)
        elif not state.sums[:, N].any():
            params["h"][:] = 0.0
        params["events"][0] = sums["weight"][0] / (_YOUNG_PACE if self._is_young(state) else 1.0)

    def update_parameters(self, state: State) -> None:
        """As with one factor, `convergence` is the mean absolute change per event of β, the Φs and σ²."""
        params, events = self._params_of(state.params), max(state.params[PENDING], 1.0)
        before = self._in_user_units(params)
        if self._is_young(state) and not self.shards_with_cancellation(state):
            self.solve(state)
            self.sweep(state, learned_slots(state))
            self.solve(state)
        else:
            super().update_parameters(state)
        change = [
            np.abs(new - old).sum() / max(new.size, 1)
            for new, old in zip(self._in_user_units(params), before, strict=True)
        ]
        window = min(max(state.sums[:, SEEN].sum(), 1.0), CONVERGENCE_WINDOW)
        params["convergence"] += (np.array(change) / events - params["convergence"]) * min(events / window, 1.0)

    def _is_young(self, state: State) -> bool:
        """Few events move the variances fast, and it costs little to keep up: more often, and with every record."""
        return not (self.frozen or self.decay.rate) and state.sums[:, N].sum() <= _FEW_EVENTS

    def _in_user_units(self, params: Blocks) -> list[Floats]:
        fit, presenter = self.solver.current(params), self.presenter
        return [presenter.beta(fit), np.concatenate(presenter.phis(fit), axis=None), np.array([presenter.sigma2(fit)])]

    def sweep(self, state: State, slots: Ints) -> None:
        self._fit_workspace(int(self.store.extents(slots)[:, LENGTH].max(initial=0)))
        loop.sweep(self.layout, state, slots, self.store.arrays, self.store.levels.arrays, self.work)

    def sweep_rate(self, state: State) -> float:
        if self.frozen or not state.sums[:, N].any():
            return 0.0
        total = self.total(state)
        weight, mass, cells = (max(total[self.sums[name]][0], 1.0) for name in ("weight", "mass", "cells"))
        affordable = max(SWEEPS * (_CHEAP_PASS / (cells + 2 * mass)) ** _THINNING, _LEAST_PASSES)
        passes = min(DECAY_SWEEPS if self.decay.rate else SWEEPS, affordable)
        return float(passes * min(total[INDIVIDUALS], weight) / weight)

    def recompute(self, records: Floats, clock: float) -> Floats:
        sums = self.blank_sums(records, clock)
        sums[self.decay.first : self.sums["peaks"].start] = self._add_up(records, clock)[self.layout.record.weight :]
        sums[self.sums["peaks"]] = np.nan
        return sums

    def _add_up(self, records: Floats, clock: float) -> Floats:
        return np.asarray(np.exp(-self.decay.rate * np.maximum(clock - records[:, CLOCK], 0.0)) @ records)

    def shards_with_cancellation(self, state: State) -> list[int]:
        peaks, squares = state.sums[:, self.sums["peaks"]], state.sums[:, self._squares].clip(min=0.0)
        return np.flatnonzero((peaks > _CANCELLATION * squares).any(axis=1)).tolist()

    def recompute_sums(self, state: State, shard: int, absent: Iterable[Floats] = ()) -> None:
        super().recompute_sums(state, shard, absent)
        state.sums[shard, self.sums["peaks"]] = 0.0
        if np.count_nonzero(state.records[state.shard_of == shard, N]) == state.sums[shard, INDIVIDUALS]:
            self.store.levels.replace_sums(shard, self.store.add_up_cells(shard))

    def summary(self, state: State) -> Summary:
        sums, params = self._totals(state), self._params_of(state.params)
        fit, loglik = self.solver.current(params), None
        if not self.frozen and state.sums[:, N].any() and sums["weight"][0] > 0.0:
            fit, loglik = self.solver.latest(sums, params)
        ridge = prior_precision(sums["powers"], self.likelihood.prior_variance)
        heading = self.heading(state) | {"estimate": "frozen" if self.frozen else "live"}
        convergence = dict(zip(("fixed", "phi", "sigma2"), params["convergence"].tolist(), strict=True))
        return self._present(heading, fit, sums, params["levels"], ridge) | {
            "loglik": loglik,
            "convergence": convergence,
        }

    def _present(self, heading: Summary, fit: Fit, sums: Blocks, levels: Iterable[float], ridge: Floats) -> Summary:
        counts = list(map(int, levels))
        summary = self.presenter.present(self.layout, heading, fit, sums, counts, ridge)
        summary["warnings"] += self.presenter.check_levels(counts, self.options.max_levels)
        return summary

    def refit(self, state: State, criterion: Criterion) -> Summary:
        # SciPy's sparse matrices are slow to import, and only a refit needs them.
        from semastream_models.estimators.mixed.crossed.laplace import optimise_laplace
        from semastream_models.estimators.mixed.crossed.refit import Roots, collect, optimise

        records = state.records[learned_slots(state)]
        totals = _blocks(self.record, self._add_up(records, state.sums[:, CLOCK].max()), RecordPositions._fields)
        if not totals["weight"][0] > 0.0:
            return self.summary(state)
        sample, guess = (
            collect(self.layout, state, self.store, totals),
            self.solver.current(self._params_of(state.params)),
        )
        roots = Roots(mean_squares(self.layout, unpack(totals["gram"]), self.presenter.one), self.blocks)
        ridge, estimate = _REFIT_RIDGE * typical_squares(totals["powers"]), criterion if self.gaussian else "ml"
        if self.gaussian:
            optimum = optimise(sample, roots, guess, criterion)
        else:
            optimum = optimise_laplace(sample, roots, guess, self.likelihood, ridge)
        heading = self.heading(state) | {
            "n": int(records[:, N].sum()),
            "individuals": len(records),
            "estimate": estimate,
        }
        levels = [len(self.store.levels.learned(factor)) for factor in range(1, self.layout.factors)]
        summary = self._present(heading, optimum.fit, totals, levels, ridge)
        if estimate != criterion:
            summary["warnings"] += refit_unavailable(self.kind, criterion, "the maximum likelihood estimates")
        return self.presenter.criteria(summary, optimum, sample.events)

    def adopt(self, state: State, summary: Summary) -> None:
        """Predict with a refit's estimates, and renew the records in memory under them, to go on from there."""
        fit, params = self.presenter.read(summary), self._params_of(state.params)
        slots = learned_slots(state)
        for _ in range(_ADOPTION_PASSES):
            self.solve(state)
            self.solver.store(fit._replace(covariance=self.solver.current(params).covariance), params)
            self.sweep(state, slots)

    def individual(self, state: State, slot: int) -> Summary:
        cells, params = self.store.gather(np.array([slot]))[0], self._params_of(state.params)
        work, now = scratch(self.layout, len(cells) + 1), float(state.sums[:, CLOCK].max())
        loop.load_individual(
            self.layout, cells, self.store.levels.arrays, int(state.shard_of[slot]), state.params, now, work
        )
        size, sigma2 = len(work.k), params["dispersion"][0] if self.gaussian else 1.0
        variance = sigma2 * (work.k + work.k @ work.matrices[0, :size, :size] @ work.k)
        return self.presenter.effects(
            0, state.records[[slot], N], (work.b @ params["combination"])[None], variance[None]
        )[0]

    def level(self, state: State, group: str, level: str) -> Summary | None:
        levels = self.store.levels.find(factor := self._factor_named(group), [level])
        known = levels[0] != NO_LEVEL and self.store.levels.arrays.totals[levels[0], N] > 0
        return self._estimates(state, factor, levels)[0] if known else None

    def levels(self, state: State, group: str) -> dict[str, Summary]:
        levels = self.store.levels.learned(factor := self._factor_named(group))
        return dict(zip(self.store.levels.names[levels], self._estimates(state, factor, levels), strict=True))

    def _factor_named(self, group: str) -> int:
        return [factor.name for factor in self.design.factors].index(group)

    def _estimates(self, state: State, factor: int, levels: Ints) -> list[Summary]:
        params, table = self._params_of(state.params), self.store.levels
        posterior = Posterior.of(
            *table.sums(factor, levels, state.sums[:, CLOCK].max()), self.solver.roots(params)[factor]
        )
        variances = posterior.p * self.presenter.sigma2(self.solver.current(params))
        return self.presenter.effects(
            factor, table.arrays.totals[levels, N], posterior.effects(params["combination"]), variances
        )

    def sigma(self, state: State) -> float:
        return math.sqrt(state.params[self.layout.params.dispersion]) if self.gaussian else 1.0

    def describe(self, state: State) -> Summary | None:
        if not self.gaussian or self.spec.weighted or self.design.formula.offsets:
            return None
        gram = unpack(self.total(state)[self.sums["gram"]])
        return describe(self.design, gram, self.presenter.centring.origin, self.layout.y_origin)

    def report(self, summary: Summary) -> str:
        return report(summary)

    def _params_of(self, params: Floats) -> Blocks:
        return _blocks(self.params, params, ParamPositions._fields)

    def _totals(self, state: State) -> Blocks:
        return _blocks(self.sums, self.total(state), RecordPositions._fields[RecordPositions._fields.index("weight") :])


def _blocks(layout: Layout, array: Floats, names: Sequence[str]) -> Blocks:
    return dict(zip(names, layout.views(array, names), strict=True))
