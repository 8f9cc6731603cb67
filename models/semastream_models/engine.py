"""The one way that a batch is applied to a model: in the library, the updater, the lookups and the warm-up."""

from collections.abc import Iterable, Sequence
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from semastream_models.errors import ModelError
from semastream_models.estimators.base import Criterion, Summary
from semastream_models.estimators.registry import build
from semastream_models.numeric.jit import Flags, Floats, Ints
from semastream_models.spec.model_spec import ModelSpec
from semastream_models.spec.rows import Rows, select
from semastream_models.state.arrays import NO_SLOT, PREDICTED, UPDATED, N, State
from semastream_models.state.table import Table


class RecordSource(Protocol):
    """Where the records are that an engine does not have in memory."""

    def fetch(self, slots: Ints, absent: Flags) -> None:
        """A batch is about to use these slots. Fill the `absent` ones, which were just admitted and are empty."""

    def agree_origin(self, offer: Floats) -> Floats:
        """The model's origin: this one, unless another worker has offered one first."""


class Engine:
    """A model with its state. Without a source, every record is in memory."""

    def __init__(
        self, spec: ModelSpec, shards: int = 1, capacity: int = 1024, source: RecordSource | None = None
    ) -> None:
        self.spec, self.source = spec, source
        self.origin: Floats | None = None
        """The variables and the response about which the sums are held. There is none until an event is learned."""
        self.estimator = build(spec)
        self.table = Table(self.estimator.layouts, shards, capacity)
        self.table.params[:] = self.estimator.initial_params()
        self.table.attachments |= self.estimator.attach(self.table)

    @property
    def state(self) -> State:
        return self.table.state

    def anchor(self, origin: Floats) -> None:
        """Fix the origin, before anything is learned or any record is loaded."""
        self.origin, self.estimator = origin, build(self.spec, origin)
        self.table.params[:] = self.estimator.initial_params()
        self.table.attachments |= self.estimator.attach(self.table)

    def apply(self, ids: Sequence[str] | None, rows: Rows, shards: Ints | None = None) -> Floats:
        """Predict each row and then learn from it. Returns a row of predictions for each; a forget's means nothing.

        A row without a response changes nothing. How the rows are cut into batches makes no difference.
        """
        shards = np.zeros(len(rows.y), dtype=np.int64) if shards is None else shards
        slots = np.full(len(shards), NO_SLOT) if ids is None else self._slots(ids, shards)
        if self.origin is None and len(responses := np.flatnonzero(~np.isnan(rows.y))):
            out = self._run_from_first_response(rows, slots, shards, int(responses[0]))
        else:
            out = self._run(rows, slots, shards)
        if self.source is None:
            self._tidy(slots)
        return out

    def _slots(self, ids: Sequence[str], shards: Ints) -> Ints:
        slots = self.table.find(ids)
        if len(rows := np.flatnonzero(absent := slots == NO_SLOT)):
            strangers = select(ids, rows)
            shard_of = dict(zip(strangers, shards[rows].tolist(), strict=True))
            self.table.admit(list(shard_of), np.fromiter(shard_of.values(), np.int64, len(shard_of)))
            slots[rows] = self.table.find(strangers)
        if self.source is not None:
            self.source.fetch(slots, absent)
        return slots

    def _run(self, rows: Rows, slots: Ints, shards: Ints) -> Floats:
        state, batch, row = self.state, self.estimator.batch(rows, slots, shards), 0
        while row < len(slots):
            row = self.estimator.advance(state, batch, row)
        return batch.out

    def _run_from_first_response(self, rows: Rows, slots: Ints, shards: Ints, first: int) -> Floats:
        """The first response becomes the origin, and must not show in the predictions made before it was seen."""
        head = slice(first + 1)
        untaught = self._run(rows.take(head)._replace(y=np.full(first + 1, np.nan)), slots[head], shards[head])
        offer = np.append(rows.values[first], rows.y[first])
        self.anchor(offer if self.source is None else self.source.agree_origin(offer))
        out = self._run(rows, slots, shards)
        out[:first], out[first, PREDICTED:UPDATED] = untaught[:first], untaught[first, PREDICTED:UPDATED]
        return out

    def _tidy(self, slots: Ints) -> None:
        """Drop the records that a batch left empty, and repair sums that have lost digits."""
        if self.spec.id_field is not None:
            unlearned = np.unique(slots[self.table.records[slots, N] == 0])
            self.table.release(unlearned[~self.table.occupied(unlearned)])
        for shard in self.estimator.shards_with_cancellation(self.state):
            self.recompute_sums(shard)

    def recompute_sums(self, shard: int, absent: Iterable[Floats] = ()) -> None:
        """Rebuild a shard's sums from the records in memory and the `absent` ones, and solve the parameters again."""
        self.estimator.recompute_sums(self.state, shard, absent)
        self.solve()

    def sweep(self, slots: Ints) -> None:
        """Renew these records' contributions to the sums, under the current parameters."""
        self.estimator.sweep(self.state, slots[self.table.records[slots, N] > 0])

    def solve(self) -> None:
        """Bring the parameters up to date, after the sums were changed from outside."""
        self.estimator.solve(self.state)

    def summary(self, state: State | None = None) -> Summary:
        """The live estimates. On another thread, pass a copy of the state from `table.globals`."""
        return self.estimator.summary(state or self.state)

    def refit(self, criterion: Criterion) -> Summary:
        """The optimum, from an engine that has every record in memory. The live estimates stay as they are."""
        return self.estimator.refit(self.state, criterion)

    def describe(self) -> Summary | None:
        """Descriptive statistics of the variables, for a kind whose sums hold them."""
        return self.estimator.describe(self.state)

    def report(self, summary: Summary) -> str:
        """A summary or a refit as text for a person."""
        return self.estimator.report(summary)

    def individual(self, individual: str) -> Summary | None:
        """The estimates of an individual who is in memory, or None for a stranger."""
        slots = self.table.find([individual])
        if slots[0] == NO_SLOT or not self.table.occupied(slots)[0]:
            return None
        return self.estimator.individual(self.state, int(slots[0]))

    def level(self, group: str, level: str) -> Summary | None:
        """The estimates of one level of any grouping factor, or None if it has not occurred."""
        self._require_factor(group)
        return self.individual(level) if group == self.spec.id_field else self.estimator.level(self.state, group, level)

    def effects(self, group: str | None = None) -> dict[str, NDArray[Any]]:
        """Columns with a row for each level of a grouping factor: by default, for each individual in memory.

        They are the level, under the factor's name, `n`, and each effect followed by its standard error.
        """
        group = self._require_factor(group or self.spec.id_field)
        if group == self.spec.id_field:
            slots = self.table.learned_slots()
            found = {self.table.ids[slot]: self.estimator.individual(self.state, slot) for slot in slots.tolist()}
        else:
            found = self.estimator.levels(self.state, group)
        rows = [_flatten(estimates) for estimates in found.values()]
        columns = {name: np.array([row[name] for row in rows]) for name in (rows[0] if rows else ["n"])}
        return {group: np.array(list(found), dtype=object), **columns}

    def _require_factor(self, group: str | None) -> str:
        names = [factor.name for factor in self.spec.design.factors] or list(filter(None, [self.spec.id_field]))
        if group is None or group not in names:
            raise ModelError(f"the model's grouping factors are {', '.join(names)}" if names else "the model has no id")
        return group


def _flatten(estimates: Summary) -> dict[str, float]:
    row: dict[str, float] = {key: estimates[key] for key in ("n", "rate") if key in estimates}
    for term, effect in estimates.get("effects", {}).items():
        row |= {term: effect} | ({f"se({term})": estimates["se"][term]} if "se" in estimates else {})
    return row | {f"class {label}": share for label, share in enumerate(estimates.get("membership", ()), start=1)}
