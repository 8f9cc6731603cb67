"""Which shard each row goes to, and moving a model to another count of shards."""

from collections.abc import Sequence

import numpy as np

from semastream_models.engine.engine import Engine
from semastream_models.engine.forgetting import partial_forgets
from semastream_models.numeric.jit import Ints
from semastream_models.spec.model_spec import ModelSpec
from semastream_models.spec.rows import Rows
from semastream_models.state.arrays import CLOCK, FREE
from semastream_models.state.table import shards_of


def route(spec: ModelSpec, ids: Sequence[str], rows: Rows, count: int) -> tuple[Ints, Ints]:
    """The rows to send, in order, and their shards. A forget that names a part of an id is repeated for each shard."""
    partial = partial_forgets(spec, ids, rows)
    which = np.repeat(np.arange(len(ids)), np.where(partial, count, 1))
    shards = shards_of(ids, count)[which]
    shards[partial[which]] = np.tile(np.arange(count), np.count_nonzero(partial))
    return which, shards


def spread_over_shards(engine: Engine, shards: int) -> Engine:
    """The same model with so many shards. The engine must have every record in memory."""
    old = engine.table
    if len(old.sums) == shards:
        return engine
    spread = Engine(engine.spec, shards, max(len(old), 1))
    if engine.origin is not None:
        spread.anchor(engine.origin)
    table, old_slots = spread.table, np.flatnonzero(old.shard_of != FREE)
    ids = old.ids[old_slots].tolist()
    slots = table.admit(ids, table.shards_of(ids))
    table.load_records(slots, old.dump_records(old_slots))
    # What the records do not determine stays with the first shard.
    table.sums[0] = engine.estimator.total(engine.state)
    table.sums[:, CLOCK] = table.sums[0, CLOCK]
    for stage in engine.stages:
        table.stages[stage.name].sums[0] = stage.merge(old.stages[stage.name].sums)
    spread.expiry.copy_from(engine.expiry)
    table.load_params(old.dump_params())
    for name, attachment in table.attachments.items():
        attachment.copy_from(old.attachments[name], old_slots, slots)
    for shard in range(shards) if engine.spec.id_field is not None else ():
        spread.estimator.recompute_sums(spread.state, shard)
        spread.expiry.restore_to_sums(shard)
    return spread
