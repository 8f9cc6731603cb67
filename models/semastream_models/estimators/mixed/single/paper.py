"""SEMA as the paper has it: Algorithm 1, with an E-step and an M-step for every event.

Equation numbers are those of Ippel, Kaptein and Vermunt (2019). A record's `extra` block holds its t1, T2 and t3.
"""

import math
from typing import cast

import numpy as np

from semastream_models.errors import ModelError
from semastream_models.estimators.mixed.fit import Fit, Units, least_squares
from semastream_models.estimators.mixed.options import SemaOptions
from semastream_models.estimators.mixed.single.layout import (
    KernelLayout,
    Params,
    Workspace,
    params_parts,
    record_parts,
    sums_parts,
)
from semastream_models.estimators.mixed.single.linear import Linear
from semastream_models.estimators.mixed.single.loop import forecast, publisher, update, write_effects
from semastream_models.estimators.mixed.single.records import downdate, forget, renew, residual_squares
from semastream_models.families.base import Z95
from semastream_models.families.gaussian import GAUSSIAN
from semastream_models.numeric.jit import Floats, Ints, batch_kernel, jit, lean_kernel
from semastream_models.numeric.matrices import ALIASED, cholesky
from semastream_models.numeric.vectors import add_scaled, dot, spread_out, unpack
from semastream_models.spec.model_spec import ModelSpec
from semastream_models.state.arrays import (
    CLOCK,
    INDIVIDUALS,
    INFORMATION_GROWTH,
    POPULATION,
    SEEN,
    UPDATED,
    Batch,
    N,
    State,
    count_event,
    record_at,
)
from semastream_models.state.decay import decay_factor, decay_step
from semastream_models.state.layout import grid, triangle
from semastream_models.state.schedule import parameter_update_is_due
from semastream_models.state.table import learned_slots

EM_ITERATIONS = 800
EM_TOLERANCE = 1e-4

# The paper waits for X'X to be invertible. An aliased column ends the wait after so many events per column.
_PATIENCE = 20

_publish = publisher(GAUSSIAN)


@jit
def _expect(layout: KernelLayout, record: Floats, shard_sums: Floats, params: Params, work: Workspace) -> None:
    """Replace the contribution of the record that was just renewed: (12), (19) and (22)."""
    parts, total = record_parts(layout, record), sums_parts(layout, shard_sums).extra
    share, sigma2, at = decay_factor(layout.decay, record[CLOCK], shard_sums[CLOCK]), params.sigma2[0], layout.fixed
    add_scaled(total, -share, parts.extra)
    parts.extra[-1] = residual_squares(layout, parts.gram, params, work)
    for column in range(layout.fixed):
        parts.extra[column] = 0.0
    for row in range(len(layout.z)):
        add_scaled(parts.extra[: layout.fixed], work.effects[row], work.gz[row])  # (13)
        parts.extra[-1] += sigma2 * dot(work.k[row], work.s[row])  # (21), with the trace as in (8)
        for column in range(row + 1):
            parts.extra[at] = work.effects[row] * work.effects[column] + sigma2 * work.k[row, column]  # (20)
            at += 1
    add_scaled(total, share, parts.extra)


@lean_kernel
def _maximise(layout: KernelLayout, shard_sums: Floats, params: Params, factor: Floats, work: Workspace) -> None:
    """(26), (10) and (11). A Cholesky solve stands in for the running inverse of (24), and loses fewer digits."""
    sums, fixed, size = sums_parts(layout, shard_sums), layout.fixed, len(layout.z)
    right, events = work.e, sums.gram[layout.one]
    spread_out(factor, sums.gram)
    if shard_sums[N] == 0.0 or min(events, sums.mass[0]) < 1e-100:  # all is forgotten, or has faded
        return
    if cholesky(factor, ALIASED) < fixed and shard_sums[SEEN] < _PATIENCE * fixed:
        return
    for at in range(fixed):
        known = sums.gram[len(sums.gram) - layout.width + at] - sums.extra[at] - dot(right[:at], factor[at])
        right[at] = known / factor[at, at] if factor[at, at] > 0.0 else 0.0
    for at in range(fixed - 1, -1, -1):
        for later in range(at + 1, fixed):
            right[at] -= factor[later, at] * params.beta[later]
        params.beta[at] = right[at] / factor[at, at] if factor[at, at] > 0.0 else 0.0

    spread_out(work.first, sums.extra[fixed:])
    cholesky(work.first, 1e-14)
    params.sigma2[0] = max(sums.extra[-1] / events, 1e-14 * sums.gram[-1] / events, 1e-100)
    params.half_width[0] = Z95 * math.sqrt(params.sigma2[0])
    for at in range(size * size):
        params.root[at] = work.first[at // size, at % size] / math.sqrt(sums.mass[0] * params.sigma2[0])


@batch_kernel
def _run(
    layout: KernelLayout,
    state: State,
    batch: Batch,
    start: int,
    stop_at: float,
    maximising: bool,
    factor: Floats,
    work: Workspace,
) -> int:
    params = params_parts(layout, state.params)
    for row in range(start, len(batch.y)):
        slot, shard_sums, out = batch.slots[row], state.sums[0], batch.out[row]
        if batch.forget[row]:
            forget(layout, state, slot, work)
            continue
        record = record_at(state, slot, work.record)
        age = decay_step(layout.decay, state.sums, record, batch.time[row])
        ahead = forecast(layout, record, params, batch.columns[row], age.kept, True, work)
        _publish(layout, params, ahead, batch, row, params.sigma2, work)
        learning = not math.isnan(batch.y[row])
        if learning:
            y = batch.y[row] - layout.y_origin - batch.offset[row]
            update(layout, record, shard_sums, params, age, y, 1.0, True, work)
            count_event(state, record, slot, 0, 1.0 / (shard_sums[SEEN] + 1.0))
        out[UPDATED] = out[POPULATION] + write_effects(layout, record, params, out, work)
        if learning:
            _expect(layout, record, shard_sums, params, work)
            if maximising:
                _maximise(layout, shard_sums, params, factor, work)
            if shard_sums[SEEN] == stop_at or parameter_update_is_due(layout.decay, state):
                state.params[INFORMATION_GROWTH] = 1.0
                return row + 1
    return len(batch.y)


@batch_kernel
def _sweep(layout: KernelLayout, state: State, slots: Ints, work: Workspace) -> None:
    params = params_parts(layout, state.params)
    for slot in slots:
        downdate(layout, state.records[slot], state.sums[0], work)
        renew(layout, state.records[slot], state.sums[0], params, work)
        _expect(layout, state.records[slot], state.sums[0], params, work)
        state.changed[slot] = True


class Paper(Linear):
    """Algorithm 1. Standard errors, intervals and the log-likelihood come from the same sums as the default's."""

    sequential = True

    def __init__(self, spec: ModelSpec, units: Units) -> None:
        design = spec.design
        if spec.weighted or any(len(factor.blocks) > 1 for factor in design.factors):
            raise ModelError('method = "paper" takes no weights, and only one random term: use the default method')
        super().__init__(spec, units, [*grid(["t1"], design.fixed.products), *triangle(design.random.products), "t3"])
        options = cast(SemaOptions, spec.options)
        self._training, self._every = options.training, options.sweep_every
        self._factor = np.zeros((len(design.fixed),) * 2)

    def initial_params(self, start: Fit | None) -> Floats:
        beta, phi = np.zeros(self.layout.fixed), np.eye(len(self.details))
        return super().initial_params(start or self.units.about_origin(beta, phi, 1.0))

    def run(self, state: State, batch: Batch, row: int) -> int:
        seen = state.sums[0, SEEN]
        next_sweep = (seen // self._every + 1) * self._every if self._every else math.inf
        stop_at = float(self._training if seen < self._training else next_sweep)
        maximising = bool(seen >= self._training and not self.frozen)
        return _run(self.layout, state, batch, row, stop_at, maximising, self._factor, self.work)

    def sweep(self, state: State, slots: Ints) -> None:
        _sweep(self.layout, state, slots, self.work)

    def sweep_rate(self, state: State) -> float:
        return float(state.sums[0, INDIVIDUALS] / self._every) if self._every else 0.0

    def estimate(self, state: State, *, cautious: bool) -> Fit:
        """A cautious fit is the default method's from the same sums. It shows how far EM has yet to go."""
        if cautious:
            return super().estimate(state, cautious=True)
        sums = self.totals(state)
        return self.current(state.params)._replace(covariance=least_squares(unpack(sums.h), self.estimable(sums))[1])

    def solve(self, state: State) -> None:
        self.write_covariance(self.estimate(state, cautious=False).covariance, self.parts(state.params))

    def follow_up(self, state: State, before: Fit) -> None:
        seen = state.sums[0, SEEN]
        if seen == self._training:
            self._iterate(state, EM_ITERATIONS)
        elif seen > self._training and self._every and seen % self._every == 0:
            self._iterate(state, 1)
        self.solve(state)

    def _iterate(self, state: State, iterations: int) -> None:
        """Offline EM over the records in memory, until no parameter moves by EM_TOLERANCE."""
        slots = learned_slots(state)
        for _ in range(iterations):
            before = self._in_user_units(state)
            self.sweep(state, slots)
            _maximise(self.layout, state.sums[0], self.parts(state.params), self._factor, self.work)
            if (np.abs(self._in_user_units(state) - before) < EM_TOLERANCE).all():
                return

    def _in_user_units(self, state: State) -> Floats:
        fit = self.current(state.params)
        return np.hstack([self.units.beta(fit), self.units.phi(fit).ravel(), fit.sigma2])
