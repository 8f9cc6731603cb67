"""Robust scales of everything that a model has learned, and the limits that follow from them."""

import io
import math
import zlib
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from semastream_models.engine.holding import histograms
from semastream_models.engine.holding.histograms import OFFSET, OWN_RESIDUAL, POPULATION_RESIDUAL, TIME_STEP, WEIGHT, Y
from semastream_models.engine.runner import Runner
from semastream_models.numeric.jit import Floats
from semastream_models.numeric.vectors import unpack
from semastream_models.spec.model_spec import ModelSpec
from semastream_models.spec.rows import Rows
from semastream_models.spec.tails import tail_limit
from semastream_models.state.arrays import HELD, POPULATION, RESIDUAL, Batch
from semastream_models.state.decay import latest_clock

CONSTANT_LIMIT = 1000.0
"""A column that has never varied has no scale. It may move by so many times its value, or by so many units."""
ENOUGH_FOR_RESIDUALS = 32
"""A model that rests on fewer events expects too little. Responses are then judged by their own scale."""
_LEAST_TOLERANCE = 10.0
# Not the very largest: each value of a burst that is just within the limit would then let in the next.
_BEYOND_TOP, _TOP = 5.0, 0.995
_BEYOND_BULK = 3.0
_LEAST_BASIS_LIMIT = 20.0  # the columns of splines and contrasts stay near one, unless they are extrapolated
_BLIND_FORECASTS = 8
_PRIOR_DEVIATIONS, _PRIOR_LASTS = 30.0, 32
_MEMORY = 65_536
_REVIEW_GROWTH, _LONGEST_REVIEW_GAP = 0.25, 8192
_PAST_SPANS, _PAST_HALF_LIVES = 10.0, 30.0
_DAY, _FIRST_GAP = 86_400.0, 4e8  # before the clock has ever moved, the next wave of a panel may be a decade away
_EXPOSURE_REACH = math.log(100.0)


def inputs_of(rows: Rows) -> Floats:
    """The columns that events bring, in the order of the histograms."""
    return np.column_stack([rows.values, rows.offset, rows.weight, rows.y])


class Scales:
    """Only learned events are counted, so no number of wild ones can widen a limit."""

    def __init__(self, spec: ModelSpec) -> None:
        design = spec.design
        self.names = [*design.variables, "offset", "weight", design.formula.response]
        self.names += [spec.options.time or "time", design.formula.response, design.formula.response]
        size = len(self.names)
        self.factors = np.array([name in design.variable_levels for name in design.variables] + [False] * -OFFSET)
        used = {variable for product in design.joint.products for variable, _ in product}
        self.numeric = ~self.factors & [at in used or at >= len(design.variables) for at in range(size)]
        self._bounded = set(range(len(design.variables))) - set(design.numeric)
        self.skewed, self._least_wild = spec.family.domain.skewed, spec.family.domain.least_wild
        self._timed, self._half_life = spec.options.time is not None, spec.options.half_life
        self.reach = np.full(size, np.inf)
        """How far a value may lie beyond all others. Under a link, an offset has a unit: that of a log exposure."""
        self.reach[OFFSET] = np.inf if spec.family.is_own_site else _EXPOSURE_REACH
        self.centre, self.changes, self.last = np.zeros(size), np.zeros(size), np.zeros(size)
        self.counts = np.zeros((size, histograms.BINS))
        self.priors = np.zeros(size)
        """Limits for the columns that have few counts yet, if the model has learned events that were not counted."""
        self.limits = np.full(size, np.inf)
        """How far from its centre each column may lie. A response within limits[Y] is learned whatever its residual."""
        self.events = self.next_review = 0
        self.thin = False
        self.sigma = 1.0
        """The model's σ at the last review. Residuals are counted in its units, so that its changes blur nothing."""
        self.earliest, self.too_early = math.inf, -math.inf
        self.latest = -math.inf
        """The latest time that was learned, unless the sums have it because they fade."""

    @property
    def ready(self) -> bool:
        return self.next_review > 0

    @property
    def complete(self) -> bool:
        """Whether a value that the histograms lack can be taken as one that the model has not met."""
        return not self.priors.any() or self.events > 2000

    def clock(self, sums: Floats, unknown: float = 0.0) -> float:
        if self._half_life:
            return latest_clock(sums)
        return unknown if self.latest == -math.inf else self.latest

    def excess(self, column: int, value: float) -> float:
        """How many times its limit a value lies from the centre, with its sign. Exposures are compared, not logs."""
        away, limit = value - self.centre[column], self.limits[column]
        if self.reach[column] < math.inf:
            return math.copysign(math.exp(min(abs(away) - limit, 100.0)), away)
        return float(away / limit)

    def set_centre(self, inputs: Floats) -> None:
        self.centre[: len(inputs)] = np.where(self.factors[: len(inputs)], 0.0, inputs)

    def start_from_events(self, rows: Rows, batch: Batch, sigma: float) -> None:
        """Count the early events that have just been learned. The first forecasts say nothing about residuals."""
        self.sigma, blind = sigma or 1.0, slice(_BLIND_FORECASTS)
        batch.out[blind, RESIDUAL], batch.out[blind, POPULATION] = 0.0, rows.y[blind]
        self.tally(inputs_of(rows), batch, slice(0, len(rows.y)), float(rows.time[0]))

    def start_from_sums(self, runner: Runner) -> None:
        """For a model that has learned without scales: go by root mean squares about the origin, and its variance."""
        origin = runner.estimator.origin
        self.set_centre(np.array([*runner.spec.design.centring(origin[:-1]).origin, 0.0, 1.0, origin[-1]]))
        for product, square in zip(*_mean_squares(runner), strict=False):
            if len(numeric := [variable for variable, level in product if level < 0]) == 1:
                self.priors[numeric] = np.maximum(self.priors[numeric], _PRIOR_DEVIATIONS * max(square, 0.0) ** 0.5)
        self.priors[OWN_RESIDUAL] = _PRIOR_DEVIATIONS * runner.estimator.sigma(runner.state)
        self.priors[[OFFSET, WEIGHT]] = np.inf

    def tally(self, inputs: Floats, batch: Batch, rows: slice, clock: float, weight: float = 0.0) -> None:
        """Count the rows that were learned. `clock` is the model's before them."""
        arrays = self.factors, self.centre, self.counts, self.changes, self.last
        self.events = histograms.tally(
            inputs, batch, rows.start, rows.stop, clock, self.events, weight, self.sigma, self.skewed, *arrays
        )
        if self._timed:
            learned = ~np.isnan(batch.y[rows]) & (batch.out[rows, HELD] == 0.0)
            self.earliest = float(batch.time[rows].min(initial=self.earliest, where=learned))
            if not self._half_life:
                self.latest = float(batch.time[rows].max(initial=self.latest, where=learned))

    def total(self) -> float:
        return float(self.counts[Y].sum())

    def untied(self, column: int) -> float:
        """How many of the counted values differ from the centre."""
        return float(self.counts[column, 1:].sum())

    def support(self, column: int, value: float) -> float:
        """How many learned events had this level, or about this value."""
        return float(self.counts[column, histograms.bin_of(abs(value - self.centre[column]), self.factors[column])])

    @property
    def mostly_tied(self) -> bool:
        """Whether most responses have one value, as with zero inflation. Residuals then say little."""
        return bool(2.0 * self.counts[Y, 0] > self.total())

    def review(self, clock: float, weight: float, sigma: float) -> None:
        """Work the limits out again, and let old counts fade. `weight` is that of all the events in the model."""
        self.thin, self.sigma = weight < ENOUGH_FOR_RESIDUALS, sigma or 1.0
        if self.total() > _MEMORY:
            self.counts *= 0.5
            self.counts[self.counts < 0.01] = 0.0
        for column in [*np.flatnonzero(self.numeric[:OFFSET]).tolist(), OFFSET, WEIGHT]:
            self.limits[column] = max(self._value_limit(column), self.least_limit(column))
        self.limits[Y] = self._response_limit()
        self.limits[OWN_RESIDUAL] = max(self._tail_limit(OWN_RESIDUAL) / self.sigma, _LEAST_TOLERANCE)
        self.limits[POPULATION_RESIDUAL] = _BEYOND_BULK * self._quantile(POPULATION_RESIDUAL, 0.98)
        span, harmless = max(clock - self.earliest, 0.0), self.least_limit(TIME_STEP)
        if not self._half_life:
            harmless = max(harmless, span / 4.0) if span else max(harmless, _FIRST_GAP)
        self.limits[TIME_STEP] = max(self._tail_limit(TIME_STEP), 2.0 * self._quantile(TIME_STEP, 1.0), harmless)
        self.too_early = min(self.earliest, clock) - max(_PAST_SPANS * span, _PAST_HALF_LIVES * harmless)
        longest = ENOUGH_FOR_RESIDUALS if self.thin else _LONGEST_REVIEW_GAP
        self.next_review = self.events + min(max(int(_REVIEW_GROWTH * self.events), 8), longest)

    def _tail_limit(self, column: int) -> float:
        untied = self.untied(column)
        if self.priors[column] and untied < _PRIOR_LASTS:
            return float(self.priors[column])
        if not untied:
            return 0.0
        # A value that repeats down a sorted file is one observation of the column's scale, not many.
        count = max(min(untied, self.changes[column]), 1.0)
        return tail_limit(self._quantile(column, 0.8), self._quantile(column, 0.98), count)

    def _quantile(self, column: int, share: float) -> float:
        return histograms.quantile(self.counts[column], share)

    def _value_limit(self, column: int) -> float:
        limit = max(self._tail_limit(column), _BEYOND_TOP * self._quantile(column, _TOP))
        reach = self._quantile(column, 1.0) + self.reach[column] if self.complete else math.inf
        return float(min(limit or CONSTANT_LIMIT * max(abs(self.centre[column]), 1.0), reach))

    def _response_limit(self) -> float:
        if self.mostly_tied or self.thin:
            return max(self._value_limit(Y), self.least_limit(Y))
        # Counts are often far more dispersed than their family says, so the residual alone is no evidence.
        return max(_BEYOND_BULK * self._quantile(Y, 0.98) if self.skewed else -1.0, self.least_limit(Y))

    def least_limit(self, column: int) -> float:
        """The distance within which a value is never wild. A time does no harm within a half-life, or a day."""
        if column == Y:
            return self._least_wild
        if column == TIME_STEP:
            return (self._half_life or _DAY) if self._timed else math.inf
        return _LEAST_BASIS_LIMIT if column in self._bounded else -1.0

    def dump(self) -> bytes:
        scalars = np.array([self.events, self.next_review, self.thin, self.sigma, self.earliest, self.too_early])
        stored = io.BytesIO()
        for array in (scalars, *self._arrays()):
            np.save(stored, array, allow_pickle=False)
        return zlib.compress(stored.getvalue(), 1)

    def load(self, page: bytes, more_than: int) -> None:
        """Take over stored scales, if they have counted more than so many events.

        Otherwise only let in, until the next review, the covariates that their worker has come to believe.
        """
        stored = io.BytesIO(zlib.decompress(page))
        events, next_review, thin, sigma, earliest, too_early = np.load(stored).tolist()
        arrays = [np.load(stored) for _ in self._arrays()]
        if events <= more_than:
            *_, limits, _ = arrays
            self.limits[:Y] = np.maximum(self.limits, limits)[:Y]
            return
        self.events, self.next_review, self.thin = int(events), int(next_review), bool(thin)
        self.sigma, self.earliest, self.too_early = sigma, earliest, too_early
        for array, values in zip(self._arrays(), arrays, strict=True):
            array[:] = values

    def _arrays(self) -> list[Floats]:
        return [self.centre, self.changes, self.last, self.priors, self.limits, self.counts]


def _mean_squares(runner: Runner) -> tuple[Sequence[tuple[tuple[int, int], ...]], Floats]:
    """Columns of the design and their mean squares, as far as the sums hold them."""
    estimator, design = runner.estimator, runner.spec.design
    total = estimator.total(runner.state)
    with suppress(KeyError):
        squares = unpack(total[estimator.sums["gram"]]).diagonal()
        return design.joint.products, squares / max(squares[design.joint.products.index(())], 1e-300)
    with suppress(KeyError):
        return design.fixed.products, total[estimator.sums["powers"]] / max(total[estimator.sums["weight"]][0], 1e-300)
    return (), np.zeros(0)
