"""A conditional write to one hash as a transaction. For large writes, Redis takes half the time that a script takes."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice
from typing import Any

import hiredis
import redis

from semastream.store.connection import Client

Argument = str | bytes
Field = tuple[Argument, bytes]

_FIELDS_AT_ONCE = 512


def write_in_bulk(
    client: Client,
    key: str,
    guard: bytes,
    change: tuple[bytes, bytes],
    fields: Iterable[Field],
    erased: Sequence[Argument],
) -> bool:
    """If the field `guard` has the first value of `change`, give it the second, and set and erase other fields.

    It is all or nothing. False means that it was not done, or that the answer was lost. That is also the answer on a
    Cluster, where only redis-py's single commands follow a slot that is migrating.
    """
    if isinstance(client, redis.RedisCluster):
        return False
    connection, done = client.connection_pool.get_connection(), False
    try:
        _, found = _exchange(connection, [("WATCH", key), ("HGET", key, guard)])
        if (found or b"") == change[0]:
            done = _exchange(connection, _transaction(key, chain([(guard, change[1])], fields), erased))[-1] is not None
    except redis.RedisError:
        pass
    finally:
        if not done:
            connection.disconnect()  # which also ends the watch, and drops the replies that are unread
        client.connection_pool.release(connection)
    return done


def _transaction(key: str, fields: Iterable[Field], erased: Sequence[Argument]) -> Iterator[tuple[Argument, ...]]:
    yield ("MULTI",)
    arguments = chain.from_iterable(fields)
    while some := tuple(islice(arguments, 2 * _FIELDS_AT_ONCE)):
        yield ("HSET", key, *some)
    if erased:
        yield ("HDEL", key, *erased)
    yield ("EXEC",)


def _exchange(connection: Any, commands: Iterable[Any]) -> list[Any]:
    """Send commands as they are packed, and then read their replies. A pipeline would hold them all, twice over."""
    count = 0
    for command in commands:
        connection.send_packed_command([hiredis.pack_command(command)], check_health=False)
        count += 1
    return [connection.read_response() for _ in range(count)]
