"""How far a router that crashed had come beyond its last commit.

Its successor sends those events again. If the models have changed meanwhile, it must do so under the earlier version:
otherwise an event could be learned under the one and dead-lettered under the other.
"""

import logging
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import closing, suppress

from semastream.codec.envelope import UnreadableError, decode_envelope
from semastream.codec.packets import Packet
from semastream.codec.state_schema import StateSchema
from semastream.config import Config
from semastream.pipeline.context import StageContext
from semastream.pipeline.versions import LoadedVersion, VersionSource
from semastream.store.snapshot_reader import shard_count

log = logging.getLogger(__name__)

_MOST_SECONDS = 10.0  # the router's group waits meanwhile


def earlier_version(catalogue: VersionSource, number: int, current: LoadedVersion) -> LoadedVersion | None:
    """A version whose packets the updaters still take. They do not once one of its models was reset or redefined."""
    versions = catalogue.entries.versions
    if number not in versions:
        return None
    earlier = catalogue.earlier(number)
    later = [each.models | each.removed for each in versions.values() if number < each.number <= current.number]
    for name, model in earlier.config.models.items():
        if not later or any(name not in models for models in later):
            return None
        if StateSchema.of(current.with_removed.models[name].spec).differences_from(StateSchema.of(model.spec)):
            return None
    return earlier


def last_sent_offsets(context: StageContext, config: Config) -> Mapping[int, int]:
    """For each source id, the last input offset that has reached a shard for one of the config's models.

    The snapshots say so for most of the shard topic, and the rest of it is read.
    """
    last: defaultdict[int, int] = defaultdict(lambda: -1)
    starts: dict[int, int] = {}
    with closing(context.store()) as store:
        for name in config.models:
            for shard, (_, snapshot) in enumerate(store.snapshots(name, shard_count(config, name))):
                if snapshot is not None:
                    starts[shard] = min(snapshot.offset, starts.get(shard, snapshot.offset))
                    for source_id, offset in snapshot.last_applied_offsets.items():
                        last[source_id] = max(last[source_id], offset)
    deadline = context.clock() + _MOST_SECONDS
    for packet in _packets_from(context, starts):
        if context.clock() > deadline:
            log.warning("router: the snapshots are too far behind to see what the last owner sent before the change")
            break
        partitions, offsets = packet.sources()
        for partition, source_id in packet.source_ids.items():
            last[source_id] = int(offsets[partitions == partition].max(initial=last[source_id]))
    return last


def _packets_from(context: StageContext, starts: Mapping[int, int]) -> Iterator[Packet]:
    with closing(context.shard_reader()) as reader:
        for shard, (low, high) in context.topics.watermarks(context.config.shard_topic, list(starts)).items():
            if (start := max(starts[shard], low)) < high:
                reader.seek({shard: start})
                for message in reader.read_until(shard, high):
                    with suppress(UnreadableError):  # for the updater to report
                        yield decode_envelope(message.value() or b"", Packet)
