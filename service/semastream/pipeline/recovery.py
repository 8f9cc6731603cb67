"""Where a model stands in each shard, and whether the shard topic can bring it up to date from there."""

from collections.abc import Mapping

from semastream.codec.catalogue import NOT_REBUILDABLE, CatalogueEntries
from semastream.errors import FatalError
from semastream.pipeline.shard_progress import ShardProgress
from semastream.store.snapshot_reader import SnapshotReader


class UnrecoverableError(FatalError):
    """Events that a model's state lacks are no longer in the shard topic."""


def resume_model(
    model: SnapshotReader, entries: CatalogueEntries, topic: str, topic_id: str, held: Mapping[int, tuple[int, int]]
) -> dict[int, ShardProgress]:
    """A model's progress in those of the shards that it uses. `held` has their watermarks in the shard topic."""
    if entries.counts_elsewhere(model.name, topic_id):
        raise UnrecoverableError(
            f"cannot recover {model.name}: the topic {topic} was deleted and created again, with any events that the "
            f"model had yet to learn.\n{_remedy(model)}"
        )
    progress = {}
    for shard, (_, snapshot) in enumerate(model.headers):
        if shard in held:
            start = entries.start_offsets[model.name][shard]
            progress[shard] = ShardProgress.of(snapshot) if snapshot else ShardProgress(start)
            offset, (low, high) = progress[shard].offset, held[shard]
            if not low <= offset <= high:
                state = f"its snapshot stands at offset {offset}" if snapshot else "Redis has no state for it"
                state += ", and it began with a backup or an import" if offset == NOT_REBUILDABLE else ""
                raise UnrecoverableError(
                    f"cannot recover shard {shard} of {model.name}: {state}, and the topic {topic} holds only offsets "
                    f"{low} to {high}.\n{_remedy(model)}"
                )
    return progress


def _remedy(model: SnapshotReader) -> str:
    afresh = f"To start the model afresh, run `semastream reset {model.name}`."
    if not any(snapshot for _, snapshot in model.headers):
        return f"Stop the workers. If you have a backup of the model, restore it. {afresh}"
    return (
        "Stop the workers. If you have a newer backup, restore it. To go on without the missing events, run "
        f"`semastream backup FILE` and then `semastream restore FILE --accept-gap`. {afresh}"
    )
