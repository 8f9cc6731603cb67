"""A model in a worker: an engine for the shards that the worker owns, whose records come from Redis."""

import math
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence

from semastream.codec.snapshots import Snapshot
from semastream.config import Config
from semastream.metrics import Metrics
from semastream.store.redis_store import Field, RedisStateStore
from semastream.store.snapshot_reader import SnapshotReader, shard_count
from semastream.store.snapshot_writer import Clock, Progress, SnapshotWriter, fields
from semastream_models.runtime import CachedReplica, Engine, Floats, Ints, Records, Replica, batch_room

_PRUNE_EVERY = 3600.0


class OwnedModel:
    """The replica's `Store`. Every method may block on Redis, and is for the updater's thread alone."""

    def __init__(
        self,
        config: Config,
        name: str,
        store: RedisStateStore,
        metrics: Metrics,
        headroom: int,
        clock: Clock = time.monotonic,
    ) -> None:
        """`headroom` is how many records one batch may bring beyond the cache's size."""
        limits, spec = config.state, config.models[name].spec
        self.name, self._config, self._store, self._clock = name, config, store, clock
        fitting = min(limits.cache_size or math.inf, 4 * batch_room(spec, limits.cache_bytes))
        self.reader = SnapshotReader(config, name, store, int(fitting) + min(headroom, int(fitting) + 2048) + 2048)
        self.engine = self.reader.engine
        self.replica = CachedReplica(self.engine, self, limits.cache_size, limits.cache_bytes)
        self.writer = SnapshotWriter(self.reader, self.replica, store, limits.shards, clock)
        self.idle, self.scan = self.replica.idle, self.reader.scan
        self.miss_rate = 0.0
        """The share of the last events whose records were not in memory."""
        self._others_learned, self._prune_at = 0.0, clock()
        self._hits, self._misses = (metrics.cache_lookups.labels(name, result) for result in ("hit", "miss"))
        self._cached = metrics.cached.labels(name)

    @property
    def seen(self) -> float:
        return self.replica.seen

    @property
    def shards(self) -> list[int]:
        return self.writer.shards

    def claim(self, progress: Mapping[int, Progress]) -> None:
        """Take over these shards, from the next snapshot on."""
        for shard, own in progress.items():
            if self.reader.headers[shard].snapshot is None and self.engine.spec.options.remember:
                self._inherit_traits(shard, own)
            self.writer.claim(shard, own)

    def _inherit_traits(self, shard: int, progress: Progress) -> None:
        """Begin a new shard with the traits that the deployment's other models remember."""
        spec, config, codec = self.engine.spec, self._config, self.reader.codec
        donors = [
            SnapshotReader(config, name, self._store)
            for name, other in config.models.items()
            if (other.spec.id_parts, shard_count(config, name)) == (spec.id_parts, self.replica.shard_count)
            and set(other.spec.options.remember) & set(spec.options.remember)
            and self._store.exists(name, shard)
        ]
        if not donors:
            return
        heir = Replica(Engine(spec, self.replica.shard_count))
        heading = codec.schema, codec.revisions_after(None), config.state.shards
        snapshot = Snapshot.of(heir, shard, *heading, progress.offset, {}, {}, {})

        def inherited() -> Iterator[Field]:
            for ids, _ in (each for donor in donors for each in donor.scan(shard, once=False)):
                for donor in donors:
                    donor.load(list(dict.fromkeys(ids)))
                    heir.inherit_traits(shard, donor.replica)
                    donor.replica.unload()
                yield from fields(codec, snapshot, heir.whole(shard)._replace(pages={}))
                heir.unload()

        self._store.create(self.name, shard, snapshot, inherited())
        self.reader.headers[shard] = self.reader.read_headers()[shard]

    def read(self, ids: Mapping[int, Sequence[str]]) -> Iterator[tuple[int, Ints, Records]]:
        return ((shard, found, records) for shard, _, found, records in self.reader.read(ids, self.writer.verify))

    def find(self, shard: int, text: str) -> Iterable[str]:
        found = self._store.find(self.name, shard, text)
        self._verify(shard)
        return found

    def _verify(self, shard: int) -> None:
        self.writer.verify({shard: self._store.read(self.name, {shard: []})[shard][0]})

    def agree_origin(self, offer: Floats) -> Floats:
        schema = self.reader.codec.schema
        return self._store.agree_origin(self.name, schema.before([1] * len(schema.levels)).digest(), offer)

    def maintain(self) -> None:
        """Between two batches: count the cache's work, sweep records that are only in Redis, and repair the sums."""
        replica = self.replica
        if lookups := replica.hits + replica.misses:
            self._hits.inc(replica.hits)
            self._misses.inc(replica.misses)
            self.miss_rate, replica.hits, replica.misses = replica.misses / lookups, 0, 0
        self._cached.set(len(replica))
        replica.sweep_uncached(self._others_learned)
        self._others_learned = 0.0
        for shard in replica.repair_sums():
            self._verify(shard)
            self.writer.mark_unsaved(shard)

    def sync(self) -> None:
        """Take in the other workers' sums, and check that this worker's shards are as it left them."""
        headers, owned, before = self.reader.read_headers(), self.shards, self.seen
        self.writer.verify({shard: headers[shard].token for shard in owned})
        self.reader.follow(headers, skip=owned)
        self._others_learned += self.seen - before
        if self.engine.origin is not None:
            self.reader.require_origin(self.agree_origin(self.engine.origin))
        if self._clock() >= self._prune_at:
            self._prune_at = self._clock() + _PRUNE_EVERY
            for shard in owned:
                if self.engine.forgets.drop_before(shard, time.time() - self._config.state.keep_forgets):
                    self.writer.mark_unsaved(shard)
