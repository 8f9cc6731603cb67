"""Spreading what one shard has learned over several, so that a deployment can go on from it."""

import numpy as np

from semastream_models.engine.engine import Engine
from semastream_models.errors import ModelError
from semastream_models.state.arrays import CLOCK, FREE


def spread_over_shards(engine: Engine, shards: int) -> Engine:
    """The same model with so many shards. The engine must have every record in memory."""
    old = engine.table
    if len(old.sums) == shards:
        return engine
    if len(old.sums) > 1:
        raise ModelError(f"the model was learned in {len(old.sums)} shards, and can go on only in as many")
    spread = Engine(engine.spec, shards, max(len(old), 1))
    if engine.origin is not None:
        spread.anchor(engine.origin)
    table, old_slots = spread.table, np.flatnonzero(old.shard_of != FREE)
    ids = old.ids[old_slots].tolist()
    slots = table.admit(ids, table.shards_of(ids))
    table.load_records(slots, old.dump_records(old_slots))
    table.load_params(old.dump_params())
    # What the records do not determine stays with the first shard.
    table.load_sums(0, old.dump_sums()[0])
    table.sums[:, CLOCK] = old.sums[0, CLOCK]
    for name, attachment in table.attachments.items():
        attachment.copy_from(old.attachments[name], old_slots, slots)
    if engine.spec.id_field is not None:
        for shard in range(shards):
            spread.estimator.recompute_sums(spread.state, shard)
    return spread
