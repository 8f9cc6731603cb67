"""Connecting to Redis, as a single node, through Sentinel or as a Cluster, and what a worker needs of it."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any
from urllib.parse import unquote, urlsplit

import redis
from redis.backoff import ConstantBackoff
from redis.connection import parse_url
from redis.exceptions import NoPermissionError, RedisClusterException
from redis.retry import Retry
from redis.sentinel import Sentinel

from semastream.config import RedisConfig
from semastream.errors import FatalError, RetriableError

log = logging.getLogger(__name__)

_SENTINEL_URL = "redis+sentinel://[user:password@]host:port[,host:port...]/SERVICE[/db]"

Client = Any
"""A redis.Redis or a redis.RedisCluster. Their annotations serve the async clients too, and help with neither."""


@contextmanager
def redis_faults() -> Iterator[None]:
    """Turn whatever Redis raises into a RetriableError that names the setting."""
    try:
        yield
    except (redis.RedisError, RedisClusterException, OSError) as error:
        if "WRONGTYPE" in str(error):
            raise FatalError(
                "a Redis key under this deployment's name holds other data: choose another `name`"
            ) from None
        raise RetriableError(f"Redis at redis.url failed: {error}") from None


def connect(config: RedisConfig) -> Client:
    """A client that has answered. A Cluster is recognised by asking the node that the URL names."""
    url = config.url.get_secret_value()
    options: dict[str, Any] = {
        "socket_timeout": config.timeout,
        "socket_connect_timeout": config.timeout,
        "retry": Retry(ConstantBackoff(0.05), 1),
        "protocol": 2,
        "socket_read_size": 1 << 20,  # after each read, a thread must wait its turn for the interpreter
    }
    if config.username:
        options["username"] = config.username
    if config.password:
        options["password"] = config.password.get_secret_value()
    try:
        with redis_faults():
            if url.partition("://")[0].endswith("+sentinel"):
                return _through_sentinel(url, options)
            node = redis.Redis.from_url(url, **options)
            node.ping()
            if not _is_cluster(node):
                return node
            node.close()
            return redis.RedisCluster.from_url(url, **options)
    except (ValueError, TypeError):
        # The parser's own message could quote part of a password.
        raise FatalError(
            f"redis.url is not a URL of the form redis://[user:password@]host:port/db or {_SENTINEL_URL}, "
            "with rediss for TLS"
        ) from None


def _through_sentinel(url: str, options: dict[str, Any]) -> Client:
    """A client that asks the sentinels for the primary whenever it connects."""
    parts = urlsplit(url)
    login, at, hosts = parts.netloc.rpartition("@")
    service, _, database = parts.path.strip("/").partition("/")
    addresses = [
        (each.hostname or "", each.port or 26379) for each in (urlsplit(f"//{host}") for host in hosts.split(","))
    ]
    if not (service and all(host for host, _ in addresses)):
        raise ValueError
    scheme = parts.scheme.removesuffix("+sentinel")
    options = options | parse_url(f"{scheme}://{login}{at}/{database}?{parts.query}")  # type: ignore[no-untyped-call]
    options["ssl"] = options.pop("connection_class", None) is not None
    own = {key: options.pop(f"sentinel_{key}", None) for key in ("username", "password")}
    shared = {key: value for key, value in options.items() if key.startswith(("ssl", "socket_c", "socket_t", "proto"))}
    sentinel: Any = Sentinel(addresses, sentinel_kwargs=shared | own | {"retry": None})
    try:
        sentinel.discover_master(service := unquote(service))
    except redis.RedisError:
        # The error's own text prints each client's settings, and does not say which services there are.
        faults = "; ".join(_fault(each, service) for each in sentinel.sentinels)
        raise RetriableError(f"no sentinel at redis.url names a primary for {service!r}: {faults}") from None
    client = sentinel.master_for(service, **options)
    client.ping()
    return client


def _fault(sentinel: Client, service: str) -> str:
    try:
        watched = list(sentinel.sentinel_masters())
    except redis.RedisError as error:
        return str(error)
    return "the primary is down" if service in watched else f"the services are {watched}"


def _is_cluster(node: Client) -> bool:
    """Raises FatalError for a node that a worker cannot use by its own address."""
    with suppress(redis.ResponseError):
        node.execute_command("CLUSTER SLOTS")
        return True
    greeting = []
    with suppress(redis.ResponseError):  # no ACL can forbid HELLO, but a proxy may lack it
        greeting = node.execute_command("HELLO", 2)
    if b"cluster" in greeting:
        raise FatalError("redis.url names a Cluster, and its user may not run CLUSTER SLOTS: allow +cluster|slots")
    if b"sentinel" in greeting:
        raise FatalError(f"redis.url names a Redis Sentinel: write it as {_SENTINEL_URL}")
    return False


def refused_commands(client: Client, key: str) -> tuple[list[str], list[str]]:
    """Those that a worker needs, and those that only backups, resets and resharding need. `key` is a scratch key."""
    of_worker = [
        *(("HSET", key, 0, 0), ("EXPIRE", key, 10), ("HSETNX", key, 0, 0), ("HGET", key, 0), ("HMGET", key, 0)),
        *(("HVALS", key), ("HSCAN", key, 0), ("EXISTS", key), ("EVAL", "return 1", 1, key), ("RENAMENX", key, key)),
        *(("HINCRBY", key, 0, 1), ("HDEL", key, 0), ("UNLINK", key)),
    ]
    of_operator = [("HGETALL", key), ("RENAME", key, key), ("SCAN", 0)]
    with redis_faults():
        worker, operator = ([each[0] for each in some if _refuses(client, each)] for some in (of_worker, of_operator))
        if not isinstance(client, redis.RedisCluster):
            with client.client() as alone:
                worker += [each[0] for each in [("WATCH", key), ("MULTI",), ("EXEC",)] if _refuses(alone, each)]
    return list(map(str, worker)), list(map(str, operator))


def _refuses(client: Client, command: tuple[object, ...]) -> bool:
    try:
        client.execute_command(*command)
    except redis.ResponseError as error:
        return isinstance(error, NoPermissionError) or "NOPERM" in str(error) or "unknown command" in str(error)
    return False


def check_eviction(client: Client) -> None:
    """Refuse a policy that could delete state. No key here expires, so the volatile-* policies never touch one."""
    every_node = {"target_nodes": "all"} if isinstance(client, redis.RedisCluster) else {}
    with redis_faults():
        try:
            reply = client.config_get("maxmemory-policy", **every_node)
        except redis.ResponseError:
            log.warning("Redis forbids CONFIG, so make sure yourself that its maxmemory-policy is noeviction")
            return
    for settings in reply.values() if isinstance(next(iter(reply.values()), None), dict) else [reply]:
        policy = next(iter(settings.values()), "")
        policy = policy.decode() if isinstance(policy, bytes) else policy
        if policy.startswith("allkeys"):
            raise FatalError(
                f"Redis at redis.url has maxmemory-policy {policy}, which deletes state: set it to noeviction"
            )
