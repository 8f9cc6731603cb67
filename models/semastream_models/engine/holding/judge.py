"""Runs rows through the estimator, up to the next one that is wild."""

import math
from typing import NamedTuple

import numpy as np

from semastream_models.engine.holding.events import EventBatch, KeptEvent, reason_of
from semastream_models.engine.holding.histograms import (
    NO_COLUMN,
    OWN_RESIDUAL,
    TIME_STEP,
    Y,
    population_residual,
    screen,
)
from semastream_models.engine.holding.scales import Scales, inputs_of
from semastream_models.engine.runner import Runner
from semastream_models.numeric.jit import Floats, Ints
from semastream_models.state.arrays import HELD, POPULATION, RESIDUAL, Batch

# Each stop costs several calls of kernels. But the rows after a held response are screened again, so then take fewer.
_SCREENED_AT_ONCE, _SCREENED_AFTER_HOLDING = 16_384, 512
_LARGEST_EXCESS = 1e100


class Trust(NamedTuple):
    """A column in which values are taken as real, and the weight with which they then widen the scales."""

    column: int = NO_COLUMN
    weight: float = 0.0


class Judge:
    """One pass over a batch."""

    def __init__(
        self, runner: Runner, scales: Scales, events: EventBatch, slots: Ints, trust: Trust | None = None
    ) -> None:
        self._runner, self._scales, self._rows, self._trust = runner, scales, events.rows, trust or Trust()
        self.slots = slots
        self._batch = runner.estimator.batch(
            events.rows._replace(time=events.rows.time.copy()), self.slots, events.shards
        )
        self._inputs = inputs_of(events.rows)
        self.out = self._batch.out
        self._span = _SCREENED_AT_ONCE
        self.row = 0
        """The next row."""

    @property
    def done(self) -> bool:
        return self.row == len(self.slots)

    @property
    def _clock(self) -> float:
        return self._scales.clock(self._runner.table.sums, unknown=self._rows.time[0])

    def advance(self, most: int = _SCREENED_AT_ONCE) -> int:
        """Learn at most so many events. If the last row was wild and only predicted, returns its column."""
        batch, scales, start, clock = self._batch, self._scales, self.row, self._clock
        end, (limits, times) = min(start + self._span, len(self.slots)), self._limits(clock)
        stop, column = screen(self._inputs, batch, start, end, most, scales.centre, limits, times)
        if self._run(stop):
            column = OWN_RESIDUAL
        scales.tally(self._inputs, batch, slice(start, self.row), clock, self._trust.weight)
        if column not in (NO_COLUMN, OWN_RESIDUAL):
            batch.y[stop] = math.nan
            if column == TIME_STEP:
                # At the event's own time, the individual's past would have faded away.
                batch.time[stop] = self._clock
            self._run(stop + 1)
        if column != NO_COLUMN:
            self.out[self.row - 1, HELD] = reason_of(column)
        self._span = _SCREENED_AFTER_HOLDING if column == OWN_RESIDUAL else 2 * min(self._span, _SCREENED_AT_ONCE)
        self._runner.log(self._rows, batch, slice(start, self.row))
        return column

    def _limits(self, clock: float) -> tuple[Floats, Floats]:
        limits, too_early, believed = self._scales.limits, self._scales.too_early, self._trust.column
        if believed != NO_COLUMN:
            limits = limits.copy()
            limits[believed] = math.inf
            if believed == TIME_STEP:
                too_early = -math.inf
            else:
                # Where covariates have never been, the model's expectation is worth nothing.
                limits[Y] = math.inf
        return limits, np.array([clock, too_early])

    def _run(self, stop: int) -> bool:
        """Run the kernel up to `stop`. Returns whether it held a response before that."""
        state, estimator = self._runner.state, self._runner.estimator
        batch = self._batch if stop == len(self.slots) else Batch._make([column[:stop] for column in self._batch])
        while self.row < stop:
            self.row = estimator.advance(state, batch, self.row)
            if self.out[self.row - 1, HELD]:
                return True
        return False

    def note(self, event: KeptEvent, column: int) -> None:
        """Write into the event of the last row how wild it was found."""
        scales, out, limits = self._scales, self.out[self.row - 1], self._scales.limits
        if column == TIME_STEP:
            excess = (event.time - self._clock) / limits[column]
        elif column == OWN_RESIDUAL:
            excess = out[RESIDUAL] / limits[column]
            if limits[Y] > 0.0:
                excess = math.copysign(min(abs(excess), abs(event.y - scales.centre[Y]) / limits[Y]), excess)
        else:
            excess = scales.excess(column, self._inputs[self.row - 1, column % len(limits)])
        event.column, event.excess = column, min(max(float(excess), -_LARGEST_EXCESS), _LARGEST_EXCESS)
        event.population_residual = population_residual(event.y, float(out[POPULATION]), scales.skewed)
