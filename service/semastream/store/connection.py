"""Connecting to Redis, as a single node or a Cluster."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import redis
from redis.backoff import ConstantBackoff
from redis.exceptions import RedisClusterException
from redis.retry import Retry

from semastream.config import RedisConfig
from semastream.errors import FatalError, RetriableError

log = logging.getLogger(__name__)

_NO_SENTINEL = (
    "redis.url names a Redis Sentinel, which is not supported. Give an address that always leads to the primary, "
    "such as a proxy's or a managed endpoint, or use a Redis Cluster."
)

Client = Any
"""A redis.Redis or a redis.RedisCluster. Their annotations serve the async clients too, and help with neither."""


@contextmanager
def redis_faults() -> Iterator[None]:
    """Turn whatever Redis raises into an RetriableError that names the setting."""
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
    if "sentinel" in url.partition("://")[0]:
        raise FatalError(_NO_SENTINEL)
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
            node = redis.Redis.from_url(url, **options)
            node.ping()
            if _is_sentinel(node):
                raise FatalError(_NO_SENTINEL)
            if not _is_cluster(node):
                return node
            node.close()
            return redis.RedisCluster.from_url(url, **options)
    except (ValueError, TypeError):
        # The parser's own message could quote part of a password.
        raise FatalError(
            "redis.url is not a URL of the form redis://[user:password@]host:port/db, or rediss://"
        ) from None


def _is_sentinel(node: Client) -> bool:
    try:
        return bool(node.execute_command("ROLE")[0] == b"sentinel")
    except redis.ResponseError:
        return False


def _is_cluster(node: Client) -> bool:
    try:
        node.execute_command("CLUSTER SLOTS")
    except redis.ResponseError:
        return False
    return True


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
