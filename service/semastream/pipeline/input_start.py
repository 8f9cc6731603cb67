"""Where the router starts in each input partition, whatever has happened to the topic or the group's offsets."""

import logging
from collections.abc import Mapping

from semastream.codec.offset_metadata import OffsetMetadata
from semastream.errors import FatalError
from semastream.kafka.assignment import Assignment
from semastream.metrics import Metrics
from semastream.pipeline.context import StageContext
from semastream.pipeline.versions import LoadedVersion

log = logging.getLogger(__name__)


def resume(
    assignment: Assignment, watermarks: Mapping[int, tuple[int, int]], version: LoadedVersion, metrics: Metrics
) -> dict[int, OffsetMetadata]:
    """Set the assignment's next offsets. Returns what stands with each, for `switch` to bring to the version."""
    found = {}
    for partition, (low, high) in watermarks.items():
        metadata = _metadata_of(assignment, partition, metrics)
        start = assignment.committed.get(partition, low)
        if start < low:
            log.error(
                "INPUT LOST: offsets %d to %d of %s partition %d expired unread. Raise its retention.",
                *(start, low - 1, assignment.topic, partition),
            )
            metrics.expired.inc(low - start)
        elif start > high:
            raise FatalError(
                f"the group {version.config.name} has read to offset {start} of {assignment.topic} partition "
                f"{partition}, which ends at {high}: the topic was recreated or cut short. "
                "Set the group's offsets with kafka-consumer-groups."
            )
        assignment.next_offsets[partition] = max(start, low)
        found[partition] = metadata or OffsetMetadata(version=version.number)
        found[partition].topic_id = assignment.topic_id
    return found


def _metadata_of(assignment: Assignment, partition: int, metrics: Metrics) -> OffsetMetadata | None:
    """What a router committed with the partition's offset. An offset that counts in a deleted topic is dropped."""
    if (offset := assignment.committed.get(partition)) is None:
        return None
    metadata = OffsetMetadata.decode(assignment.metadata[partition], offset)
    if metadata is None:
        log.warning(
            "the group's offset in %s partition %d was rewound or moved to %d from outside. "
            "The events from there on count as new, even those that were learned before.",
            *(assignment.topic, partition, offset),
        )
        metrics.input_resets.labels("offsets_moved").inc()
    elif metadata.topic_id and assignment.topic_id and metadata.topic_id != assignment.topic_id:
        del assignment.committed[partition]
        return None
    return metadata


def record(assignment: Assignment, context: StageContext) -> None:
    """Keep the topic's id in the catalogue, and report a new one."""
    topic, known = assignment.topic, context.catalogue.entries.input_topic_ids.get(assignment.topic)
    if assignment.partitions and known != assignment.topic_id:
        context.catalogue.record_input(topic, assignment.topic_id)
        if known and assignment.topic_id:
            log.error(
                "the input topic %s was deleted and recreated, and is read from its start. "
                "Whatever the old one held unread is lost.",
                topic,
            )
            context.metrics.input_resets.labels("topic_recreated").inc()


def switch(metadata: OffsetMetadata, version: LoadedVersion) -> None:
    """Move a partition to a version. Models that were added with a backfill since its last one start from the top."""
    added = {model: 0 for model, since in version.backfills.items() if since > metadata.version}
    metadata.backfills = {model: at for model, at in metadata.backfills.items() if model in version.backfills} | added
    metadata.version = version.number
