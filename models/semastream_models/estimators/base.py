"""The interface of an estimator."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from itertools import chain
from typing import Any, ClassVar, Generic, Literal, NamedTuple, TypeVar, cast

import numpy as np

from semastream_models.errors import ModelError
from semastream_models.numeric.jit import Floats, Ints
from semastream_models.spec.design import TINY
from semastream_models.spec.model_spec import ModelSpec
from semastream_models.spec.options import Options
from semastream_models.spec.rows import Rows
from semastream_models.state.arrays import (
    CLOCK,
    DETAILS,
    INDIVIDUALS,
    INFORMATION_GROWTH,
    PENDING,
    SOLVED_AT,
    SUMS_HEADER,
    Batch,
    N,
    State,
)
from semastream_models.state.attachment import Attachment
from semastream_models.state.decay import Decay, add_up, latest_clock
from semastream_models.state.layout import Layout, Layouts
from semastream_models.state.schedule import next_to_sweep, parameter_update_is_due
from semastream_models.state.table import Table

# While the stream grows by a factor e, each record is swept SWEEPS times, as far as a budget of arithmetic goes. Where
# it does not go that far there are many individuals, and the parameters move too little for staleness to matter. A
# model that fades never stops sweeping, so it sweeps less.
SWEEPS, DECAY_SWEEPS = 64, 4
SWEEP_BUDGET = 1.8e7

BREAKDOWNS = (ArithmeticError, ValueError)
"""What arithmetic raises when the data are too extreme for it. NumPy's LinAlgError is a ValueError."""

Summary = dict[str, Any]
"""Plain JSON values, never NaN or infinity. What cannot be estimated yet is None."""

Criterion = Literal["ml", "reml"]

OptionsT = TypeVar("OptionsT", bound=Options)


class Belief(NamedTuple):
    """A joint Gaussian belief about the linear predictor η of some rows, in a form that is linear in their number.

    η[i] is mean[i] plus, for each part (level, loadings), loadings[i] @ z[level[i]]. Each part has an independent
    standard normal z for each of its levels, so rows that have a level in common move together.
    """

    mean: Floats
    """The offset is included."""
    parts: list[tuple[Ints, Floats]]
    response: Callable[[Floats], Floats]
    """The mean of the response given η, for an array of any shape."""

    @property
    def variance(self) -> Floats:
        return sum((np.square(loadings).sum(axis=1) for _, loadings in self.parts), np.zeros(len(self.mean)))


def require_finite(*numbers: Floats | float) -> None:
    if not all(np.isfinite(each).all() for each in numbers):
        raise FloatingPointError("the estimates are not finite")


def attempt(state: State, work: Callable[[State], None]) -> bool:
    """Whether some work on the parameters succeeds. If its arithmetic breaks down, they stay as they were."""
    before = state.params.copy()
    try:
        with np.errstate(all="ignore"):
            work(state)
        require_finite(state.params)
    except BREAKDOWNS:
        state.params[:] = before
        return False
    return True


def decay_of(spec: ModelSpec) -> Decay:
    half_life = spec.options.half_life
    return Decay(math.log(2) / half_life if half_life else 0.0, spec.options.time is not None, len(SUMS_HEADER))


def total(decay: Decay, state: State) -> Floats:
    """The sums over all shards."""
    sums = np.empty(state.sums.shape[1])
    add_up(decay, state.sums, sums)
    return sums


def affordable_sweeps(decay: Decay, individuals: float, weight: float, cost: float) -> float:
    """How many records to sweep for each event, if a sweep of one takes `cost` multiplications beyond the overhead."""
    weight, passes = max(weight, 1.0), DECAY_SWEEPS if decay.rate else SWEEPS
    return float(min(passes * min(individuals, weight), SWEEP_BUDGET / (cost + 64)) / weight)


class Estimator(ABC, Generic[OptionsT]):
    """The arithmetic of one model. What it learns is in the `State` that it is handed, and in its attachments.

    `origin` is the first event that was learned: its variables, then its response. Until there is one it is zeros.
    The layouts do not depend on it. The constructor compiles nothing heavy, and raises ModelError for a formula
    that does not suit the kind.
    """

    refits: ClassVar[bool] = False
    """Whether `refit` finds an exact optimum."""
    refits_from_events: bool = False
    """Whether `refit_events` does better than `refit`."""
    details_key: ClassVar[Literal["effects", "membership"]] = "effects"

    record: Layout
    sums: Layout
    """It has a block `weight`: the decayed number of events."""
    params: Layout
    details: tuple[str, ...]
    """The names of the columns that follow DETAILS in a prediction. Trailing memberships may be NaN: not in use."""
    sweep_cost: int = 0
    """Roughly how many multiplications it takes to sweep a record, beyond the overhead."""

    def __init__(self, spec: ModelSpec, origin: Floats) -> None:
        self.spec, self.origin = spec, origin
        self.kind, self.family, self.design, self.id_field = spec.kind, spec.family, spec.design, spec.id_field
        self.options = options = cast(OptionsT, spec.options)
        self.frozen = options.learn == "individuals"
        self.decay = decay_of(spec)
        self.failed_solves = 0
        """How often this process has kept the last good parameters, because solving them again failed."""

    def initial_params(self) -> Floats:
        """The parameters before any event."""
        return np.zeros(self.params.size)

    @property
    def layouts(self) -> Layouts:
        return Layouts(self.record, self.sums, self.params)

    def attach(self, table: Table) -> dict[str, Attachment]:
        """Make the attachments that the estimator needs beside a table's records, by name."""
        return {}

    def batch(self, rows: Rows, slots: Ints, shards: Ints) -> Batch:
        """Rows as the kernel takes them. Without an id field every slot is NO_SLOT; with one, none is."""
        others = sum(1 + len(factor.columns) for factor in self.design.factors[1:]) + len(self.family.levels)
        out, tolerance = np.zeros((len(slots), DETAILS + len(self.details) + others)), np.full(len(slots), np.inf)
        y = np.where(np.abs(rows.y) < TINY, 0.0, rows.y)
        return Batch(
            self.columns(rows), y, rows.time, rows.forget, rows.weight, rows.offset, tolerance, slots, shards, out
        )

    def advance(self, state: State, batch: Batch, row: int) -> int:
        """Predict and then learn from `row` on, up to a parameter update or a held event. Returns the next row."""
        row = self.run(state, batch, row)
        if parameter_update_is_due(self.decay, state):
            state.params[INFORMATION_GROWTH] = 0.0
            self.update_parameters(state)
            state.params[PENDING], state.params[SOLVED_AT] = 0.0, latest_clock(state.sums)
        return row

    def update_parameters(self, state: State) -> None:
        """Solve the parameters again, and sweep the next slice of the records in memory."""
        for shard in self.shards_with_cancellation(state):
            if np.count_nonzero(state.records[state.shard_of == shard, N]) == state.sums[shard, INDIVIDUALS]:
                self.recompute_sums(state, shard)
        slots = np.empty(math.ceil(self.sweep_rate(state) * state.params[PENDING] - 1e-6), dtype=np.int64)
        for _ in range(2):
            self.try_solve(state)
            found = next_to_sweep(state, slots)
            self.sweep(state, slots[:found])
            slots = slots[found:]
            # After a full pass, a second under the parameters that it gives is worth having.
            if not found or 2 * len(slots) < found:
                return

    def try_solve(self, state: State) -> None:
        """Solve the parameters again, or keep the last good ones."""
        if not attempt(state, self.solve):
            self.note_failure(state)

    def note_failure(self, state: State) -> None:
        self.failed_solves += 1

    @abstractmethod
    def columns(self, rows: Rows) -> Floats:
        """Expand rows into the columns that the kernel takes."""

    @abstractmethod
    def run(self, state: State, batch: Batch, row: int) -> int:
        """Run the kernel from `row` up to a parameter update or a held event. Returns the next row."""

    @abstractmethod
    def solve(self, state: State) -> None:
        """Bring the parameters up to date with the sums, unless they are frozen."""

    @abstractmethod
    def sweep(self, state: State, slots: Ints) -> None:
        """Renew these records' contributions to the sums, under the current parameters."""

    def sweep_rate(self, state: State) -> float:
        """How many records are due a sweep for each event learned."""
        counts = state.sums[:, : self.decay.first].sum(axis=0)
        if self.id_field is None or self.frozen or not counts[N]:
            return 0.0
        weight = self.total(state)[self.sums["weight"]][0]
        return affordable_sweeps(self.decay, counts[INDIVIDUALS], weight, self.sweep_cost)

    @abstractmethod
    def recompute(self, records: Floats, clock: float) -> Floats:
        """The sums of these records at `clock`. NaN marks what records do not determine."""

    def shards_with_cancellation(self, state: State) -> list[int]:
        """The shards whose sums have lost too many digits to subtraction, and must be recomputed."""
        return []

    def recompute_sums(self, state: State, shard: int, absent: Iterable[Floats] = ()) -> None:
        """Rebuild a shard's sums from its records: those in memory, and arrays of those that are not."""
        sums, parts = state.sums[shard], chain([state.records[state.shard_of == shard]], absent)
        exact = np.sum([self.recompute(records, sums[CLOCK]) for records in parts], axis=0)
        exact[CLOCK] = sums[CLOCK]
        np.copyto(sums, exact, where=~np.isnan(exact))

    def retire(self, state: State, slots: Ints, before: float) -> None:
        """These records are about to be dropped, as idle since before a time. Their part of the sums must stay."""

    def blank_sums(self, records: Floats, clock: float) -> Floats:
        """Sums that hold the counts of these records and nothing else, as a start for `recompute`."""
        sums = np.zeros(self.sums.size)
        sums[: len(SUMS_HEADER)] = records[:, N].sum(), clock, np.count_nonzero(records[:, N]), np.nan
        return sums

    @abstractmethod
    def summary(self, state: State) -> Summary:
        """The live estimates, from the sums and parameters alone. Changes nothing."""

    @abstractmethod
    def individual(self, state: State, slot: int) -> Summary:
        """One individual's current estimates: `n`, and `effects` or `membership`. Changes nothing."""

    def level(self, state: State, group: str, level: str) -> Summary | None:
        """The same for a level of a grouping factor besides the individual, if it has occurred."""
        return self.levels(state, group, [level]).get(level)

    def levels(self, state: State, group: str, names: list[str] | None = None) -> dict[str, Summary]:
        """The same for the levels of such a factor that have occurred: for all, or for those named."""
        return {}

    @abstractmethod
    def belief(self, state: State, rows: Rows, slots: Ints) -> Belief:
        """What is known of these rows before their responses are. Changes nothing.

        Rows with the same slot belong to one individual. NO_SLOT is that of a model without an id field.
        """

    @abstractmethod
    def report(self, summary: Summary) -> str:
        """A summary or a refit as text for a person."""

    def refit(self, state: State, criterion: Criterion) -> Summary:
        """The exact optimum from a state that holds every record. A kind that has none gives its live summary."""
        return self.summary(state)

    def refit_events(self, state: State, rows: Rows, slots: Ints) -> Summary:
        """The exact optimum from every event that was learned, for a kind whose records do not determine it."""
        return self.refit(state, "ml")

    def adopt(self, state: State, fit: Summary) -> None:
        """Make a refit's parameters the live ones."""
        raise ModelError(f"{self.kind} has no refit to adopt")

    def describe(self, state: State) -> Summary | None:
        """Descriptive statistics of the variables, if the sums hold them."""
        return None

    def sigma(self, state: State) -> float:
        """The unit of the standardised residuals."""
        return 1.0

    def refuse_weights_and_offsets(self) -> None:
        """For a kind that has no use for them."""
        if self.spec.weighted or self.design.formula.offsets:
            what = "weights or numbers of trials" if self.spec.weighted else "offset"
            raise ModelError(f'{self.kind} takes no {what}: use kind = "logistic"')

    def total(self, state: State) -> Floats:
        """The sums over all shards."""
        return total(self.decay, state)

    def heading(self, state: State) -> Summary:
        """The keys that every summary starts with."""
        counts = state.sums.sum(axis=0)
        formula = str(self.design.formula)
        return {"kind": self.kind, "formula": formula, "n": int(counts[N]), "individuals": int(counts[INDIVIDUALS])}
