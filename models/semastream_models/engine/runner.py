"""An estimator with its table. It believes every event: the engine decides which events it gets."""

from collections.abc import Iterable, Sequence
from typing import Protocol

import numpy as np

from semastream_models.estimators.mixed.event_log import EventLog
from semastream_models.estimators.registry import build
from semastream_models.numeric.jit import Flags, Floats, Ints
from semastream_models.spec.model_spec import ModelSpec
from semastream_models.spec.rows import Rows, select
from semastream_models.state.arrays import NO_SLOT, PREDICTED, UPDATED, Batch, N, State
from semastream_models.state.table import Table


class RecordSource(Protocol):
    """Where the records are that an engine does not have in memory."""

    def fetch(self, slots: Ints, absent: Flags) -> None:
        """A batch is about to use these slots. Fill the `absent` ones, which were just admitted and are empty."""

    def find(self, shard: int, partial: str) -> Iterable[str]:
        """The stored ids that may have the parts which a forget names."""

    def agree_origin(self, offer: Floats) -> Floats:
        """The model's origin: this one, unless another worker has offered one first."""

    def owns(self, shard: int) -> bool:
        """Whether this worker is the one that may change a shard."""


class Runner:
    """Without a source, every record is in memory."""

    def __init__(
        self, spec: ModelSpec, shards: int = 1, capacity: int = 1024, source: RecordSource | None = None
    ) -> None:
        self.spec, self.source = spec, source
        self.origin: Floats | None = None
        """The variables and the response about which the sums are held. There is none until an event is learned."""
        self.event_log: EventLog | None = None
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

    def agree_origin(self, offer: Floats) -> None:
        """Anchor at this origin, unless another worker has offered one first."""
        self.anchor(offer if self.source is None else self.source.agree_origin(offer))

    def owns(self, shard: int) -> bool:
        return self.source is None or self.source.owns(shard)

    def slots(self, ids: Sequence[str] | None, shards: Ints) -> Ints:
        """Each row's slot, with its record in memory. It may take an earlier `state` out of date."""
        if ids is None:
            return np.full(len(shards), NO_SLOT)
        slots = self.table.find(ids)
        if len(rows := np.flatnonzero(absent := slots == NO_SLOT)):
            strangers = select(ids, rows)
            shard_of = dict(zip(strangers, shards[rows].tolist(), strict=True))
            self.table.admit(list(shard_of), np.fromiter(shard_of.values(), np.int64, len(shard_of)))
            slots[rows] = self.table.find(strangers)
        if self.source is not None:
            self.source.fetch(slots, absent)
        return slots

    def believe(self, rows: Rows, slots: Ints, shards: Ints) -> Floats:
        """Predict each row and then learn from it."""
        if self.origin is not None or not len(responses := np.flatnonzero(~np.isnan(rows.y))):
            return self.run(rows, slots, shards).out
        # The first response becomes the origin, and must not show in the predictions made before it was seen.
        first = int(responses[0])
        head = slice(first + 1)
        untaught = self.run(rows.take(head)._replace(y=np.full(first + 1, np.nan)), slots[head], shards[head]).out
        self.agree_origin(np.append(rows.values[first], rows.y[first]))
        out = self.run(rows, slots, shards).out
        out[:first], out[first, PREDICTED:UPDATED] = untaught[:first], untaught[first, PREDICTED:UPDATED]
        return out

    def run(self, rows: Rows, slots: Ints, shards: Ints) -> Batch:
        state, batch, row = self.state, self.estimator.batch(rows, slots, shards), 0
        while row < len(slots):
            row = self.estimator.advance(state, batch, row)
        self.log(rows, batch, slice(None))
        return batch

    def log(self, rows: Rows, batch: Batch, which: slice) -> None:
        """Note rows that went through the estimator, if a refit will need them."""
        if self.event_log is not None:
            self.event_log.add(rows.take(which), batch.slots[which], batch.out[which])

    def release_empty(self, slots: Ints) -> None:
        """Drop those of some records that hold nothing."""
        if self.spec.id_field is not None and len(unlearned := slots[self.table.records[slots, N] == 0]):
            unlearned = np.unique(unlearned)
            self.table.release(unlearned[~self.table.occupied(unlearned)])

    def tidy(self, slots: Ints) -> None:
        """Drop the records that a batch left empty, and repair sums that have lost digits."""
        self.release_empty(slots)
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
        self.estimator.try_solve(self.state)

    def become_copy(self, other: "Runner", slots: Ints) -> None:
        """Take on what another runner of the same model has learned, with only these of its records.

        This one must have learned nothing. Attachments and stages that only one of the two has are left alone.
        """
        table, original = self.table, other.table
        if other.origin is not None:
            self.anchor(other.origin)
        table.sums[:], table.params[:] = original.sums, original.params
        for name in table.attachments.keys() & original.attachments.keys():
            for shard in range(len(table.sums)):
                pages = original.attachments[name].dump_pages(shard, changed_only=False)
                table.attachments[name].load_pages(shard, {page: stored for page, stored in pages.items() if stored})
        copies = self.slots(original.ids[slots].tolist(), original.shard_of[slots])
        table.records[copies] = original.records[slots]
        for name in table.stages.keys() & original.stages.keys():
            own, others = table.stages[name], original.stages[name]
            own.records[copies], own.sums[:], own.params[:] = others.records[slots], others.sums, others.params
        table.load_attachments(copies, original.dump_attachments(slots))
