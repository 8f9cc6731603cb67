"""From the shard topic's messages to the events that each model has yet to apply."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from semastream.codec.catalogue import CatalogueEntries
from semastream.codec.envelope import UnreadableError, decode_envelope
from semastream.codec.packets import Packet
from semastream.codec.state_schema import StateSchema
from semastream.config import Config
from semastream.errors import FatalError
from semastream.kafka.assignment import Consumed
from semastream.pipeline.shard_progress import ShardProgress

_RUN = 4096


class Arrival(NamedTuple):
    packet: Packet
    shard: int
    fresh: bool
    """Whether its predictions are due. They are not in a backfill, and in recovery they were committed before."""


class PacketSorter:
    def __init__(
        self, config: Config, progress: Mapping[str, Mapping[int, ShardProgress]], entries: CatalogueEntries
    ) -> None:
        self._config, self._progress, self._start_offsets = config, progress, entries.start_offsets
        self._readable: set[tuple[str, bytes]] = set()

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
        for packet, shard, offset in zip(packets, batch.partitions, batch.offsets, strict=True):
            fresh = offset >= committed.get(shard, 0)
            if (progress := self._progress.get(packet.model, {}).get(shard)) is None:
                if fresh:
                    self._require_disowned(packet.model, shard, offset)
            elif offset >= progress.offset:
                self._require_readable(packet, shard, offset)
                if (packet := progress.deduplicate(packet)).count:
                    arrivals[packet.model].append(Arrival(packet, shard, fresh and not packet.backfill))
        return arrivals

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
    """A few packets at a time, whose arrays fit the processor's cache."""
    run, count = [], 0
    for arrival in arrivals:
        run.append(arrival)
        if (count := count + arrival.packet.count) >= _RUN:
            yield run
            run, count = [], 0
    if run:
        yield run
