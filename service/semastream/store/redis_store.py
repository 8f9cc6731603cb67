"""The keys in Redis, and the few operations on them. Every method blocks on Redis.

A shard of a model is one hash. Its fields are the ids, the snapshot, any pages, and a token that each write replaces.
A write succeeds only over the token that its writer left, and every read brings the token along. So a former owner is
fenced out, a resent write is recognised, and a Redis that has lost writes is noticed before anything is read from it.
"""

import re
import secrets
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import chain, islice
from typing import NamedTuple

from semastream.codec.envelope import UnreadableError, decode_envelope, encode_envelope
from semastream.codec.snapshots import Snapshot, from_bytes, to_bytes
from semastream.config import Config
from semastream.errors import FatalError, RetriableError
from semastream.metrics import Metrics
from semastream.store.bulk import Argument, write_in_bulk
from semastream.store.connection import connect, redis_faults
from semastream_models.runtime import Floats

# An id is UTF-8, which never holds this byte.
_RESERVED = b"\xff"
TOKEN, SNAPSHOT = _RESERVED + b"token", _RESERVED + b"snapshot"
_PAGE = _RESERVED + b"page "
_STAGING = ":staging"

# The write where a transaction cannot be used, or has left a doubt.
# ARGV: the expected token, the new one, the snapshot, a count of ids to delete, those ids, then ids and records.
# Redis checks its memory only at a script's first write, so that one is an HSET. The script is sent whole each time,
# because a script cache does not outlive a failover.
_WRITE = r"""
local token = redis.call('HGET', KEYS[1], '\255token') or ''
if token == ARGV[2] then return 1 end
if token ~= ARGV[1] then return 0 end
redis.call('HSET', KEYS[1], '\255token', ARGV[2], '\255snapshot', ARGV[3])
local last = 4 + tonumber(ARGV[4])
for at = 5, last, 1000 do redis.call('HDEL', KEYS[1], unpack(ARGV, at, math.min(at + 999, last))) end
for at = last + 1, #ARGV, 1000 do redis.call('HSET', KEYS[1], unpack(ARGV, at, math.min(at + 999, #ARGV))) end
return 1
"""

Field = tuple[Argument, bytes]

WAYS_BACK = "Restore a backup with `semastream restore`, or drop the model's state with `semastream reset`."


class ShardHeader(NamedTuple):
    """A shard's token and snapshot. Without state, the token is empty."""

    token: bytes
    snapshot: Snapshot | None


class FencedError(RetriableError):
    def __init__(self, model: str, shard: int) -> None:
        super().__init__(
            f"shard {shard} of {model} is not as this worker left it: Redis lost writes, or it has a new owner"
        )


def new_token() -> bytes:
    return secrets.token_bytes(12)


class RedisStateStore:
    def __init__(self, config: Config, metrics: Metrics | None = None, *, resharding: bool = False) -> None:
        """Raises FatalError in the middle of a change of the shard count, unless that is what it is opened for."""
        self.client = connect(config.redis)
        self._name = config.name
        self._timer = (metrics or Metrics()).redis
        if not resharding and self.resharding():
            self.close()
            raise FatalError(
                "`semastream reshard` is running, or was interrupted: run it again. "
                "With the old state.shards, that undoes it if it still can."
            )

    def close(self) -> None:
        self.client.close()

    def key(self, model: str, shard: int) -> str:
        return f"{self._name}:{{{self._name}:{shard}}}:{model}"

    def probe(self) -> None:
        """Raise RetriableError unless Redis takes writes."""
        with self._call("probe"):
            self.client.set(f"{self._name}:probe", b"", px=1000)

    def snapshots(self, model: str, shards: int) -> list[ShardHeader]:
        with self._call("sync"):
            pipeline = self.client.pipeline(transaction=False)
            for shard in range(shards):
                pipeline.hmget(self.key(model, shard), [TOKEN, SNAPSHOT])
            replies = pipeline.execute()
        return [self._header(model, shard, *reply) for shard, reply in enumerate(replies)]

    def snapshot(self, model: str, shard: int) -> Snapshot | None:
        with self._call("sync"):
            reply = self.client.hmget(self.key(model, shard), [TOKEN, SNAPSHOT])
        return self._header(model, shard, *reply).snapshot

    def _header(self, model: str, shard: int, token: bytes | None, encoded: bytes | None) -> ShardHeader:
        with self.reading(f"the snapshot of {model}", model, shard):
            if token is not None and encoded is None:
                raise UnreadableError("is missing from its records")
            return ShardHeader(token or b"", None if encoded is None else decode_envelope(encoded, Snapshot))

    def read(self, model: str, ids: Mapping[int, Sequence[str]]) -> dict[int, tuple[bytes, list[bytes | None]]]:
        """For each shard, its token and the records of the ids asked for."""
        with self._call("read"):
            pipeline = self.client.pipeline(transaction=False)
            for shard, wanted in ids.items():
                pipeline.hmget(self.key(model, shard), [TOKEN, *wanted])
            return {shard: (reply[0] or b"", reply[1:]) for shard, reply in zip(ids, pipeline.execute(), strict=True)}

    def read_pages(self, model: str, shard: int, names: Sequence[str]) -> dict[str, bytes]:
        """Some pages of a shard's attachments. One that does not exist is empty."""
        with self._call("read"):
            pages = self.client.hmget(self.key(model, shard), list(map(page_field, names)))
        return {name: page or b"" for name, page in zip(names, pages, strict=True)}

    def scan(self, model: str, shard: int, cursor: int, count: int) -> tuple[int, dict[bytes, bytes]]:
        """The next cursor, which is zero at the end, and some records by id."""
        with self._call("scan"):
            cursor, fields = self.client.hscan(self.key(model, shard), cursor, count=count)
        return cursor, records_among(fields)

    def scan_all(self, model: str, shard: int, count: int = 4096, *, once: bool = True) -> Iterator[dict[bytes, bytes]]:
        """Every record of a shard, in slices. Redis may repeat one, so `once` takes memory for the ids."""
        seen: set[bytes] = set()
        cursor = None
        while cursor != 0:
            cursor, records = self.scan(model, shard, cursor or 0, count)
            yield {individual: record for individual, record in records.items() if individual not in seen}
            seen.update(records if once else ())

    def find(self, model: str, shard: int, text: str) -> list[str]:
        """The ids that contain a text. Redis goes through the whole shard."""
        pattern = "*" + re.sub(r"[*?[\]\\]", r"\\\g<0>", text) + "*"
        with self._call("scan"):
            found = dict(self.client.hscan_iter(self.key(model, shard), pattern, count=10_000))
        return [individual.decode(errors="replace") for individual in records_among(found)]

    def write(
        self,
        model: str,
        shard: int,
        tokens: tuple[bytes, bytes],
        snapshot: Snapshot,
        records: Callable[[], Iterable[Field]] = tuple,
        erased: Sequence[Argument] = (),
    ) -> None:
        """Write a snapshot and its changed records atomically, from one token to the next. Raises FencedError."""
        key, encoded = self.key(model, shard), encode_envelope(snapshot)
        with self._call("write"):
            if write_in_bulk(self.client, key, TOKEN, tokens, chain([(SNAPSHOT, encoded)], records()), erased):
                return
            arguments = [*tokens, encoded, len(erased), *erased, *chain.from_iterable(records())]
            if not self.client.eval(_WRITE, 1, key, *arguments):
                raise FencedError(model, shard)

    def agree_origin(self, model: str, schema_digest: bytes, offer: Floats) -> Floats:
        """The model's origin: that of whichever worker offered one first."""
        with self._call("origin"):
            self.client.hsetnx(self._origin_key(model), schema_digest, to_bytes(offer))
            agreed = self.client.hget(self._origin_key(model), schema_digest)
        if agreed is None:
            raise RetriableError(f"Redis lost the origin of {model}")
        return from_bytes(agreed).copy()

    def note_rejections(self, topic: str, counts: Mapping[int, int]) -> None:
        """Keep each input partition's count of dead letters, which a summary shows."""
        with self._call("write"):
            self.client.hset(f"{self._name}:rejected", mapping={f"{topic}:{at}": count for at, count in counts.items()})

    def rejections_in(self, topic: str, partitions: Sequence[int]) -> dict[int, int]:
        """The counts of dead letters that were last kept for some partitions."""
        with self._call("read"):
            counts = self.client.hmget(f"{self._name}:rejected", [f"{topic}:{at}" for at in partitions])
        return {at: int(count or 0) for at, count in zip(partitions, counts, strict=True)}

    def rejections(self) -> int:
        with self._call("read"):
            return sum(map(int, self.client.hvals(f"{self._name}:rejected")))

    def count_refusals(self, counts: Mapping[str, int]) -> None:
        """Add to each model's count of the events that it refused."""
        with self._call("write"):
            for model, count in counts.items():
                self.client.hincrby(f"{self._name}:refused", model, count)

    def refusals(self, models: Sequence[str]) -> dict[str, int]:
        with self._call("read"):
            counts = self.client.hmget(f"{self._name}:refused", list(models))
        return {model: int(count or 0) for model, count in zip(models, counts, strict=True)}

    def exists(self, model: str, shard: int) -> bool:
        with self._call("read"):
            return bool(self.client.exists(self.key(model, shard)))

    def dump(self, model: str, shard: int) -> dict[bytes, bytes]:
        """All of a shard, in one atomic read."""
        with self._call("dump"):
            return dict(self.client.hgetall(self.key(model, shard)))

    def replace(self, model: str, shard: int, snapshot: Snapshot, records: Mapping[bytes, bytes]) -> None:
        """Fill a shard anew. It is built under another key and renamed, so that no one can see half of it."""
        with self._call("replace"):
            self.client.rename(self._stage(model, shard, snapshot, records.items()), self.key(model, shard))

    def create(self, model: str, shard: int, snapshot: Snapshot, records: Iterable[Field]) -> None:
        """The same for a shard that has no state. Raises FencedError if it has by then."""
        with self._call("replace"):
            if not self.client.renamenx(self._stage(model, shard, snapshot, records), self.key(model, shard)):
                raise FencedError(model, shard)

    def _stage(self, model: str, shard: int, snapshot: Snapshot, records: Iterable[Field]) -> str:
        self.client.unlink(staging := self.key(model, shard) + _STAGING)
        fields = iter(records)
        while some := dict(islice(fields, 4096)):
            self.client.hset(staging, mapping=some)
        self.client.hset(staging, mapping={TOKEN: new_token(), SNAPSHOT: encode_envelope(snapshot)})
        return staging

    def drop(self, model: str) -> None:
        """Delete a model's state, however many shards it has."""
        with self._call("drop"):
            for key in [*self.client.scan_iter(f"{self._name}:{{*}}:{model}", count=1000), self._origin_key(model)]:
                self.client.unlink(key)
            self.client.hdel(f"{self._name}:refused", model)

    def drop_shards(self, model: str, shards: Iterable[int]) -> None:
        """Delete some shards, with whatever an interrupted `replace` has left of them."""
        with self._call("drop"):
            for shard in shards:
                self.client.unlink(key := self.key(model, shard), key + _STAGING)

    def rename(self, model: str, new_name: str, shard: int) -> None:
        with self._call("replace"):
            self.client.rename(self.key(model, shard), self.key(new_name, shard))

    def resharding(self) -> bytes | None:
        """The plan of a change of the shard count that is under way."""
        with self._call("read"):
            plan: bytes | None = self.client.hget(f"{self._name}:reshard", "plan")
        return plan

    def set_resharding(self, plan: bytes | None) -> None:
        with self._call("write"):
            key = f"{self._name}:reshard"
            self.client.hset(key, "plan", plan) if plan else self.client.unlink(key)

    @contextmanager
    def reading(self, what: str, model: str, shard: int) -> Iterator[None]:
        """Turn UnreadableError into a FatalError that says where the bytes are, and what to do."""
        try:
            yield
        except UnreadableError as error:
            rebuild = "If the shard topic still holds everything, deleting that key has the shard rebuilt from it."
            where = f"{what} in the Redis key {self.key(model, shard)}"
            raise FatalError(f"{where} {error}.\n{rebuild} {WAYS_BACK}") from None

    def _origin_key(self, model: str) -> str:
        return f"{self._name}:origin:{model}"

    @contextmanager
    def _call(self, operation: str) -> Iterator[None]:
        with self._timer.labels(operation).time(), redis_faults():
            yield


def records_among(fields: dict[bytes, bytes]) -> dict[bytes, bytes]:
    return {field: value for field, value in fields.items() if not field.startswith(_RESERVED)}


def pages_among(fields: dict[bytes, bytes]) -> dict[bytes, bytes]:
    return {field: value for field, value in fields.items() if field.startswith(_PAGE)}


def page_field(name: str) -> bytes:
    return _PAGE + name.encode()
