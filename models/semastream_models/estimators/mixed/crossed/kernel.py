"""The kernel for several grouping factors: the individual's term is eliminated exactly, and the others backfitted."""

import logging
import math
from functools import partial
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from semastream_models.errors import ModelError
from semastream_models.estimators.base import DECAY_SWEEPS, SWEEPS, Belief, Criterion
from semastream_models.estimators.mixed.crossed.cells import CellStore
from semastream_models.estimators.mixed.crossed.layout import (
    LENGTH,
    Labels,
    ParamPositions,
    RecordPositions,
    kernel_layout,
    scratch,
)
from semastream_models.estimators.mixed.crossed.loop import Forecasts, forecast_all, load_individual, loops_for
from semastream_models.estimators.mixed.crossed.solver import Blocks, LevelSums, Solver
from semastream_models.estimators.mixed.crossed.steps import FEW_CELLS
from semastream_models.estimators.mixed.fit import Fit, Optimum, Units
from semastream_models.estimators.mixed.kernel import Kernel, Moments, Posterior, loadings
from semastream_models.estimators.mixed.options import LinearOptions
from semastream_models.numeric.jit import Floats, Ints
from semastream_models.numeric.vectors import pack, packed_indices, unpack
from semastream_models.spec.model_spec import ModelSpec
from semastream_models.spec.rows import Rows
from semastream_models.state.arrays import CLOCK, INDIVIDUALS, SEEN, Batch, N, State
from semastream_models.state.attachment import Attachment
from semastream_models.state.decay import decay_factor
from semastream_models.state.layout import Layout
from semastream_models.state.table import Table, learned_slots

log = logging.getLogger(__name__)

# Every record gets its full number of sweeps while a pass costs as much as so many cells. Beyond that, levels have
# many events and move little, and the sweeps thin out faster than the cells grow.
_CHEAP_PASS, _THINNING, _LEAST_PASSES = 6000.0, 1.3, 0.5
# Up to so many events it costs little to sweep every record until nothing moves, so many times at most.
# Of the very first events there is no optimum worth going to.
_NEWBORN, _YOUNG, _MAX_PASSES = 50, 5000, 8
# Only a renewal lets go of an idle level, so every record is swept so many times within `expire_after`.
_EXPIRY_PASSES = 2.0
_MANY_CELLS = (
    "a level of %s has over half of max_cells, %d. Beyond that, its older events no longer count for the other "
    "factors' levels: raise max_cells, or set id to the factor with the most levels"
)
_SUMMED = RecordPositions._fields[RecordPositions._fields.index("weight") :]


class Crossed(Kernel):
    adoption_sweeps = 50
    _warned = False
    cells: CellStore
    """There are none until `attach`. A summary does not need them."""

    def __init__(self, spec: ModelSpec, units: Units) -> None:
        super().__init__(spec, units)
        if spec.options.sequential:
            raise ModelError('method = "paper" takes one grouping factor: leave `method` out to use several')
        self._options = options = cast(LinearOptions, spec.options)
        self._labels = labels = Labels.of(self.design, self.family)
        self.record, self.sums, self.params = labels.record(), labels.sums(), labels.params()
        self._layout = kernel_layout(labels, units, self.decay, options)
        self._one = self.design.joint.products.index(())
        self._blocks = [factor.blocks for factor in self.design.factors]
        self._solver = Solver(self._layout, self.family, self._blocks, self._one)
        self._loops, self._work = loops_for(self.family), scratch(self._layout, self.family, 4 * FEW_CELLS)
        self.watched = self.sums["gram"].start + packed_indices(self._layout.width).diagonal()

    def attach(self, table: Table) -> dict[str, Attachment]:
        cells = table.attachments.get("cells")
        if not isinstance(cells, CellStore):
            cells = CellStore(self._labels, table, self.decay.rate, self._options)
        self.cells, self._shard_sums = cells, table.sums
        return {"cells": cells}

    # Events and records

    def columns(self, rows: Rows) -> Floats:
        """W with a y of zero, the number of the row's level of each other factor, and its time."""
        layout, seen = self._layout, self._shard_sums[:, SEEN].sum()
        columns = np.zeros((len(rows.y), layout.width + layout.factors))
        columns[:, -1] = rows.timestamp if self._options.time is None else rows.time
        columns[:, : layout.width - 1] = super().columns(rows)
        learning = ~np.isnan(rows.y) & (rows.weight > 0.0)
        for at, names in enumerate(rows.groups.T.tolist()):
            columns[:, layout.width + at] = self.cells.levels.number(at + 1, names, learning, seen)
        return columns

    def run(self, state: State, batch: Batch, row: int) -> int:
        cells, levels = self.cells, self.cells.levels
        cells.cover(len(state.records))
        count = int(cells.arrays.extents[batch.slots[row], LENGTH])
        cells.make_room(2 * count + 2)
        levels.make_room(int(levels.arrays.used[batch.shards[row]]) + self._layout.factors)
        self._fit_workspace(count)
        return self._loops.run(self._layout, state, batch, row, cells.arrays, levels.arrays, self._work)

    def sweep(self, state: State, slots: Ints) -> None:
        self._fit_workspace(int(self.cells.extents(slots)[:, LENGTH].max(initial=0)))
        self._loops.sweep(self._layout, state, slots, self.cells.arrays, self.cells.levels.arrays, self._work)

    def _fit_workspace(self, cells: int) -> None:
        if 2 * cells > self._layout.max_cells and not self._warned:
            self._warned = True
            log.warning(_MANY_CELLS, self.design.factors[0].name, self._layout.max_cells)
        if cells >= len(self._work.e):
            self._work = scratch(self._layout, self.family, 2 * cells)

    def sweep_rate(self, state: State) -> float:
        total = self.total(state)
        weight, mass, cells = (max(total[self.sums[name]][0], 1.0) for name in ("weight", "mass", "cells"))
        affordable = max(SWEEPS * (_CHEAP_PASS / (cells + 2 * mass)) ** _THINNING, _LEAST_PASSES)
        passes = min(DECAY_SWEEPS if self.decay.rate else SWEEPS, affordable)
        rate = passes * min(total[INDIVIDUALS], weight) / weight
        if self._layout.expire_after:
            recent = max(self._params(state.params)["events"][0], 1.0)
            rate = max(rate, _EXPIRY_PASSES * min(len(state.records) / recent, 1.0))
        return float(rate)

    def retire(self, state: State, slots: Ints, before: float) -> None:
        """What the dropped shares explained of h stays explained: the shard's first retired record takes it."""
        if not self._layout.expire_after:
            return
        h, root = self.record["h"], self._solver.root(self._params(state.params))
        for shard in np.unique(state.shard_of[slots]).tolist():
            own = slots[state.shard_of[slots] == shard]
            record, sums = state.records[own[0]], state.sums[shard]
            factors, shares = self.cells.retire(own, before)
            record[self._layout.record.weight :] *= decay_factor(self.decay, record[CLOCK], sums[CLOCK])
            record[CLOCK] = sums[CLOCK]
            for factor, columns in enumerate(self.units.factors[1:], start=1):
                d, t = self.cells.levels.split(factor, shares[factors == factor], sums[CLOCK])
                explained = pack(LevelSums.of(d, t, root[columns, columns]).explained)
                record[h] -= explained
                sums[self.sums["h"]] -= explained

    def contribute(self, records: Floats, sums: Floats) -> None:
        added = self._add_up(records, sums[CLOCK])
        sums[self.decay.first : self.sums["peaks"].start] = added[self._layout.record.weight :]
        sums[self.sums["peaks"]] = np.nan

    def _add_up(self, records: Floats, clock: float) -> Floats:
        return np.asarray(np.exp(-self.decay.rate * np.maximum(clock - records[:, CLOCK], 0.0)) @ records)

    def rebuild(self, state: State, shard: int) -> None:
        if np.count_nonzero(state.records[state.shard_of == shard, N]) == state.sums[shard, INDIVIDUALS]:
            self.cells.levels.replace_sums(shard, self.cells.add_up_cells(shard))

    def changed_by_sweeps(self) -> list[NDArray[Any]]:
        return [*self.cells.arrays, *self.cells.levels.arrays]

    # Parameters

    def initial_params(self, start: Fit | None) -> Floats:
        params, layout = np.zeros(self.params.size), self._layout
        blocks = self._params(params)
        np.fill_diagonal(blocks["shift"].reshape(layout.shifts, -1)[:, layout.width :], 1.0)
        blocks["inflation"][0] = 1.0
        if start is None:
            start = self._solver.current(blocks)._replace(sigma2=1.0, own=self.family.parameters.start)
            if not self.family.is_own_site:
                blocks["unseen"][:] = [self.family.prior_variance * (not column) for column in self._labels.fixed]
        self._solver.store(start, blocks)
        return params

    def current(self, params: Floats) -> Fit:
        return self._solver.current(self._params(params))

    def store(self, fit: Fit, state: State) -> None:
        self._solver.store(fit, self._params(state.params))

    def estimate(self, state: State, *, cautious: bool) -> Fit:
        return self._solver.latest(self._sums(state), self._params(state.params), cautious=cautious)

    def solve(self, state: State) -> None:
        if self.cells.levels.arrays.used.any():
            params = self._params(state.params)
            self._solver.solve(self._sums(state), self.cells.levels, _now(state), params, alone=_is_alone(state))

    def follow_up(self, state: State, before: Fit) -> None:
        if self.decay.rate or (events := state.sums[:, N].sum()) > _YOUNG:
            return
        for _ in range(_MAX_PASSES if events >= _NEWBORN and _is_alone(state) else 1):
            before = self.current(state.params.copy())
            self.sweep(state, learned_slots(state))
            self.solve(state)
            if self.current(state.params).is_close(before):
                return

    # Questions

    def loglik(self, state: State, fit: Fit) -> float:
        return self._solver.loglik(self._sums(state), self._params(state.params), fit.beta)

    def moments(self, state: State) -> Moments:
        sums, one = self._sums(state), self._one
        gram, levels = unpack(sums["gram"]), tuple(map(int, self._params(state.params)["levels"]))
        return Moments(gram, (gram[one, one], gram[one, -1], gram[-1, -1]), sums["powers"], levels)

    def levels(self, factor: int, names: list[str] | None = None) -> dict[str, int]:
        table = self.cells.levels
        levels = table.learned(factor, names)
        return dict(zip(table.names[levels], levels.tolist(), strict=True))

    def posterior(self, state: State, factor: int, which: Ints) -> Posterior:
        params, table, own = self._params(state.params), self.cells.levels, self.units.factors[factor]
        if factor:
            sums = LevelSums.of(*table.sums(factor, which, _now(state)), self._solver.root(params)[own, own])
            return Posterior(table.arrays.totals[which, N], sums.effects(params["combination"]), sums.p)
        effects, covariance = np.zeros((len(which), own.stop)), np.zeros((len(which), own.stop, own.stop))
        for at, slot in enumerate(which.tolist()):
            cells, shard = self.cells.gather(np.array([slot]))[0], int(state.shard_of[slot])
            work = scratch(self._layout, self.family, len(cells) + 1)
            load_individual(self._layout, cells, table.arrays, shard, state.params, _now(state), work)
            effects[at] = work.b @ params["combination"]
            covariance[at] = work.k + work.k @ work.matrices[0, own, own] @ work.k
        return Posterior(state.records[which, N], effects, covariance)

    def belief(self, state: State, rows: Rows, slots: Ints) -> Belief:
        """Given β, the levels are independent, and the individual depends on them only where they are nested."""
        layout, params, count = self._layout, self._params(state.params), len(slots)
        columns, size = self.columns(rows._replace(y=np.full(count, np.nan))), len(layout.z)
        shapes = (count,), (count, layout.span), (count, size), (count, size, self._work.matrices.shape[1])
        out, work = Forecasts._make(map(np.zeros, shapes)), scratch(layout, self.family, 2 * FEW_CELLS)
        self.cells.cover(len(state.records))
        cells, levels = self.cells.arrays, self.cells.levels.arrays
        forecast_all(layout, state, columns, np.ascontiguousarray(rows.time), slots, cells, levels, out, work)
        unseen = ((columns[:, : layout.fixed] != 0.0) * np.sqrt(params["unseen"]))[:, params["unseen"] > 0.0]
        shared = np.hstack([loadings(out.innovation, unpack(params["covariance"])), unseen])
        parts = [(np.zeros(count, dtype=np.int64), shared)]
        for own, level in zip(self.units.factors, [slots, *map(_codes, rows.groups.T.tolist())], strict=True):
            parts.append((level, loadings(out.z[:, own], out.covariance[:, own, : own.stop - own.start])))
        fit = self.current(state.params.copy())
        parts = [(level, math.sqrt(fit.sigma2) * part) for level, part in parts]
        return Belief(out.mean + rows.offset, parts, partial(self.family.means, variance=0.0, own=fit.own))

    def optimum(self, state: State, criterion: Criterion, events: tuple[Rows, Ints] | None) -> Optimum:
        # SciPy's sparse matrices are slow to import, and only a refit needs them.
        from semastream_models.estimators.mixed.crossed.refit import collect, optimise

        added = self._add_up(state.records[learned_slots(state)], _now(state))
        sample = collect(self._layout, state, self.cells, _blocks(self.record, added, RecordPositions._fields))
        return optimise(sample, self._blocks, self.current(state.params), self.family, criterion)

    def _params(self, params: Floats) -> Blocks:
        return _blocks(self.params, params, ParamPositions._fields)

    def _sums(self, state: State) -> Blocks:
        return _blocks(self.sums, self.total(state), _SUMMED)


def _blocks(layout: Layout, array: Floats, names: tuple[str, ...]) -> Blocks:
    return dict(zip(names, layout.views(array, names), strict=True))


def _codes(names: list[str]) -> Ints:
    """A number for each name, the same for equal ones."""
    numbers = {name: at for at, name in enumerate(names)}
    return np.fromiter(map(numbers.__getitem__, names), np.int64, len(names))


def _is_alone(state: State) -> bool:
    """Whether it is certain that no other worker has records."""
    return len(state.sums) == 1 or len(learned_slots(state)) == state.sums[:, INDIVIDUALS].sum()


def _now(state: State) -> float:
    return float(state.sums[:, CLOCK].max())
