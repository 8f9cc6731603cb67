"""Robust scales of everything that a model has learned, and the limits that follow from them."""

import io
import math
import zlib

import numpy as np

from semastream_models.engine.holding import histograms
from semastream_models.engine.holding.histograms import (
    BINS,
    DERIVED,
    OFFSET,
    OWN_RESIDUAL,
    POPULATION_RESIDUAL,
    TIME_STEP,
    WEIGHT,
    Y,
    bin_of,
    quantile,
    tail_limit,
)
from semastream_models.numeric.jit import Floats
from semastream_models.spec.model_spec import ModelSpec
from semastream_models.spec.rows import Rows
from semastream_models.state.arrays import HELD, Batch

CONSTANT_LIMIT = 1000.0
"""A column that has never varied has no scale. It may move by so many times its value, or by so many units."""
ENOUGH_FOR_RESIDUALS = 32
"""A model that rests on fewer events expects too little. Responses are then judged by their own scale."""
_LEAST_TOLERANCE = 10.0
_BEYOND_LARGEST = 5.0
_BEYOND_BULK = 3.0
_LEAST_COUNT_LIMIT = 20.0
_LEAST_BASIS_LIMIT = 20.0  # the columns of splines and contrasts stay near one, unless they are extrapolated
_PRIOR_LASTS = 32
_MEMORY = 65_536
_REVIEW_GROWTH, _LONGEST_REVIEW_GAP = 0.25, 8192
_PAST_SPANS, _PAST_HALF_LIVES = 10.0, 30.0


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
        self.factors = np.array([name in design.variable_levels for name in design.variables] + [False] * 2 * DERIVED)
        used = {variable for product in design.joint.products for variable, _ in product}
        self.numeric = ~self.factors & [at in used or at >= len(design.variables) for at in range(size)]
        self._bounded = set(range(len(design.variables))) - set(design.numeric)
        self._support = spec.family.support
        self.half_life = (spec.options.half_life if spec.options.time else None) or math.inf
        self.centre, self.changes, self.last = np.zeros(size), np.zeros(size), np.zeros(size)
        self.counts = np.zeros((size, BINS))
        self.priors = np.zeros(size)
        """Limits for the columns that have few counts yet, if the model has learned events that were not counted."""
        self.limits = np.full(size, np.inf)
        """How far from its centre each column may lie. A response within limits[Y] is learned whatever its residual."""
        self.events = self.next_review = 0
        self.thin = False
        self.sigma = 1.0
        """The model's σ at the last review. Residuals are counted in its units, so that its changes blur nothing."""
        self.earliest, self.too_early = math.inf, -math.inf

    @property
    def ready(self) -> bool:
        return self.next_review > 0

    @property
    def complete(self) -> bool:
        """Whether a value that the histograms lack can be taken as one that the model has not met."""
        return not self.priors.any() or self.events > 2000

    @property
    def counted(self) -> bool:
        return self._support == "count"

    def set_centre(self, inputs: Floats) -> None:
        self.centre[:-DERIVED] = np.where(self.factors[:-DERIVED], 0.0, inputs)

    def tally(self, inputs: Floats, batch: Batch, rows: slice, clock: float, weight: float = 0.0) -> None:
        """Count the rows that were learned. `clock` is the model's before them."""
        arrays = self.factors, self.centre, self.counts, self.changes, self.last
        self.events = histograms.tally(
            inputs, batch, rows.start, rows.stop, clock, self.events, weight, self.sigma, self.counted, *arrays
        )
        if self.half_life < math.inf:
            learned = ~np.isnan(batch.y[rows]) & (batch.out[rows, HELD] == 0.0)
            self.earliest = float(batch.time[rows].min(initial=self.earliest, where=learned))

    def total(self) -> float:
        return float(self.counts[Y].sum())

    def untied(self, column: int) -> float:
        """How many of the counted values differ from the centre."""
        return float(self.counts[column, 1:].sum())

    def support(self, column: int, value: float) -> float:
        """How many learned events had this level, or about this value."""
        return float(self.counts[column, bin_of(abs(value - self.centre[column]), self.factors[column])])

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
        self.limits[TIME_STEP] = max(self._tail_limit(TIME_STEP), self.half_life)
        self.limits[OWN_RESIDUAL] = max(self._tail_limit(OWN_RESIDUAL) / self.sigma, _LEAST_TOLERANCE)
        self.limits[POPULATION_RESIDUAL] = _BEYOND_BULK * quantile(self.counts[POPULATION_RESIDUAL], 0.98)
        span = max(clock - self.earliest, 0.0)
        self.too_early = min(self.earliest, clock) - max(_PAST_SPANS * span, _PAST_HALF_LIVES * self.half_life)
        longest = ENOUGH_FOR_RESIDUALS if self.thin else _LONGEST_REVIEW_GAP
        self.next_review = self.events + min(max(int(_REVIEW_GROWTH * self.events), 8), longest)

    def _tail_limit(self, column: int) -> float:
        counts, untied = self.counts[column], self.untied(column)
        if self.priors[column] and untied < _PRIOR_LASTS:
            return float(self.priors[column])
        if not untied:
            return 0.0
        # A value that repeats down a sorted file is one observation of the column's scale, not many.
        return tail_limit(quantile(counts, 0.8), quantile(counts, 0.98), max(min(untied, self.changes[column]), 1.0))

    def _value_limit(self, column: int) -> float:
        limit = max(self._tail_limit(column), _BEYOND_LARGEST * quantile(self.counts[column], 1.0))
        return limit or CONSTANT_LIMIT * max(abs(self.centre[column]), 1.0)

    def _response_limit(self) -> float:
        if self.mostly_tied or self.thin:
            return max(self._value_limit(Y), self.least_limit(Y))
        # Counts are often far more dispersed than their family says, so the residual alone is no evidence.
        return max(_BEYOND_BULK * quantile(self.counts[Y], 0.98) if self.counted else -1.0, self.least_limit(Y))

    def least_limit(self, column: int) -> float:
        """The distance within which a value is never wild. A time does no harm within a half-life."""
        if column == Y:
            return {"binary": math.inf, "count": _LEAST_COUNT_LIMIT}.get(self._support, -1.0)
        if column == TIME_STEP:
            return self.half_life
        return _LEAST_BASIS_LIMIT if column in self._bounded else -1.0

    def dump(self) -> bytes:
        scalars = np.array([self.events, self.next_review, self.thin, self.sigma, self.earliest, self.too_early])
        stored = io.BytesIO()
        for array in (scalars, *self._arrays()):
            np.save(stored, array, allow_pickle=False)
        return zlib.compress(stored.getvalue(), 1)

    def load(self, page: bytes, more_than: int) -> None:
        """Take over stored scales, if they have counted more than so many events."""
        stored = io.BytesIO(zlib.decompress(page))
        events, next_review, thin, sigma, earliest, too_early = np.load(stored).tolist()
        if events > more_than:
            self.events, self.next_review, self.thin = int(events), int(next_review), bool(thin)
            self.sigma, self.earliest, self.too_early = sigma, earliest, too_early
            for array in self._arrays():
                array[:] = np.load(stored)

    def _arrays(self) -> list[Floats]:
        return [self.centre, self.changes, self.last, self.priors, self.limits, self.counts]
