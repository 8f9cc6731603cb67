"""From the shard topic's messages to the events that each model has yet to apply."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from itertools import groupby
from typing import NamedTuple

from semastream.codec.catalogue import CatalogueEntries
from semastream.codec.envelope import UnreadableError, decode_envelope
from semastream.codec.offset_metadata import ShardMetadata
from semastream.codec.packets import Packet
from semastream.codec.state_schema import StateSchema
from semastream.config import Config
from semastream.errors import FatalError
from semastream.kafka.assignment import Consumed, written_at
from semastream.pipeline.duplicates import RecentEvents
from semastream.pipeline.shard_progress import ShardProgress

_RUN = 4096


class Arrival(NamedTuple):
    packet: Packet
    shard: int
    offset: int
    fresh: bool
    """Whether its predictions are due. They are not in a backfill, and in recovery they were committed before."""
    time: float
    """When it was written to the shard topic."""
    duplicates: int
    """How many events were taken out, because their producer had sent them before."""


class PacketSorter:
    def __init__(
        self,
        config: Config,
        progress: Mapping[str, Mapping[int, ShardProgress]],
        metadata: Mapping[int, ShardMetadata],
        entries: CatalogueEntries,
    ) -> None:
        self._config, self._progress, self._start_offsets = config, progress, entries.start_offsets
        self._metadata = metadata
        self._readable: set[tuple[str, bytes]] = set()
        most = max(config.limits.max_event_ids // config.state.shards, 1)
        self._recent = {shard: RecentEvents(config.events.duplicates_within, most) for shard in metadata}

    def decode(self, batch: Consumed) -> list[Packet]:
        packets = []
        for message, shard, offset in zip(*batch, strict=True):
            try:
                packets.append(decode_envelope(message.value() or b"", Packet))
            except UnreadableError as error:
                resets = " and ".join(f"`semastream reset {name}`" for name in self._progress)
                raise FatalError(
                    f"the message at {self._where(shard, offset)} {error}. Only workers may write to that topic. "
                    f"To pass over it, and start the models afresh, stop the workers and run {resets}."
                ) from None
        return packets

    def sort(self, packets: list[Packet], batch: Consumed, committed: Mapping[int, int]) -> dict[str, list[Arrival]]:
        """Each model's new events, which from now on count as applied."""
        arrivals = defaultdict(list)
        for packet, message, shard, offset in zip(packets, *batch, strict=True):
            model, behind, time = packet.model, self._metadata[shard].behind, written_at(message)
            fresh = offset >= behind.get(model, committed.get(shard, 0))
            if (progress := self._progress.get(model, {}).get(shard)) is None:
                if fresh and model not in behind:
                    self._require_disowned(model, shard, offset)
            elif offset >= progress.offset:
                self._require_readable(packet, shard, offset)
                routed = progress.deduplicate(packet)
                if routed.count:
                    new = self._recent[shard].without_duplicates(routed, offset, time)
                    due = fresh and not packet.backfill
                    arrivals[model].append(Arrival(new, shard, offset, due, time, routed.count - new.count))
            elif offset >= self._start_offsets[model][shard]:
                self._recent[shard].without_duplicates(packet, offset, time)
        return arrivals

    def note_progress(self, read: Mapping[int, int], committed: Mapping[int, int]) -> None:
        """Bring the shards' metadata up to what has been read."""
        for shard, metadata in self._metadata.items():
            recovered = read[shard] >= committed.get(shard, 0)
            if recovered:
                metadata.ids_from = self._recent[shard].first_offset
            for model in metadata.behind.keys() & self._progress.keys():
                metadata.behind[model] = max(metadata.behind[model], read[shard])
                if recovered:
                    del metadata.behind[model]

    def _require_disowned(self, model: str, shard: int, offset: int) -> None:
        if model not in self._start_offsets or offset >= self._start_offsets[model][shard]:
            raise FatalError(
                f"{self._where(shard, offset)} holds events for the model {model}, which this config does not have. "
                f"Add it, or drop them with `semastream reset {model}`."
            )

    def _require_readable(self, packet: Packet, shard: int, offset: int) -> None:
        if (packet.model, packet.digest) not in self._readable:
            schema = StateSchema.of(self._config.models[packet.model].spec)
            if schema.before(packet.level_counts).digest() != packet.digest:
                raise FatalError(
                    f"{self._where(shard, offset)} holds events for another definition of models.{packet.model}. "
                    f"Start with the config that routed them, or drop them with `semastream reset {packet.model}`."
                )
            self._readable.add((packet.model, packet.digest))

    def _where(self, shard: int, offset: int) -> str:
        return f"offset {offset} of {self._config.shard_topic} partition {shard}"


def in_runs(arrivals: list[Arrival]) -> Iterator[list[Arrival]]:
    """A few packets at a time, whose arrays fit the processor's cache. Labelled requests have runs of their own."""
    for _, alike in groupby((each for each in arrivals if each.packet.count), lambda each: each.packet.served is None):
        run, count = [], 0
        for arrival in alike:
            run.append(arrival)
            if (count := count + arrival.packet.count) >= _RUN:
                yield run
                run, count = [], 0
        if run:
            yield run
