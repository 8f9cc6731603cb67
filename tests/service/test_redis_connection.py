"""Sentinel, and Redis users who lack a right."""

import re

import pytest

from semastream.admin.check import check_redis
from semastream.config import RedisConfig, validate
from semastream.errors import FatalError, RetriableError
from semastream.store.connection import connect
from tests.servers.redis import Cluster, Redis, Sentinel
from tests.service.samples import LINEAR

# As docs/deployment.md lists them.
OF_WORKER = (
    "ping set exists expire hget hmget hset hsetnx hincrby hdel hvals hscan eval renamenx unlink watch multi exec"
)
OF_OPERATOR = "hgetall rename scan"


def checked(nodes, commands):
    """What `check` says of a user who may run only these commands."""
    rights = ["reset", "on", ">secret", "~semastream:*", *(f"+{each}" for each in commands)]
    for node in nodes:
        node.client.execute_command("ACL", "SETUSER", "worker", *rights)
    redis = {"url": nodes[0].url, "username": "worker", "password": "secret"}
    return dict(check_redis(validate({"redis": redis, "models": {"m": LINEAR}})))


def test_check_names_each_command_that_is_forbidden_and_leaves_nothing_behind(own_redis):
    every = [*OF_WORKER.split(), *OF_OPERATOR.split()]
    assert checked([own_redis], every).keys() == {"ok"}
    assert all(own_redis.client.pttl(key) != -1 for key in own_redis.client.scan_iter())
    for command in every[2:]:
        found = checked([own_redis], set(every) - {command})
        assert f"may not run {command.upper()}," in found["FAIL" if command in OF_WORKER.split() else "warn"]


def test_a_cluster_is_not_taken_for_a_single_node(tmp_path):
    every = [*OF_WORKER.split()[:-3], *OF_OPERATOR.split(), "command", "asking"]
    with Cluster(tmp_path) as cluster:
        with pytest.raises(FatalError, match="may not run CLUSTER SLOTS"):
            checked(cluster.nodes, every)
        assert checked(cluster.nodes, [*every, "cluster|slots"]).keys() == {"ok"}
        assert "EVAL" in checked(cluster.nodes, {*every, "cluster|slots"} - {"eval"})["FAIL"]


def test_sentinels_lead_to_the_primary_and_no_password_shows(tmp_path):
    primary = Redis(tmp_path, "--requirepass", "node@hunter2")
    lines = "sentinel auth-pass main node@hunter2", "requirepass watch-hunter2"
    with primary, Sentinel(tmp_path, primary, *lines) as sentinel:
        address = f"127.0.0.1:{sentinel.port}"
        url = f"redis+sentinel://:node%40hunter2@{address}/main/3?sentinel_password=watch-hunter2"
        client = connect(RedisConfig(url=url))
        assert (client.client_info()["db"], client.info()["tcp_port"]) == (3, primary.port)
        for wrong, message in {
            url.replace("main", "other"): "the services are ['main']",
            url.replace("watch-", ""): "invalid username-password",
            url.replace("node%40", ""): "invalid username-password",
            url.replace("/main/3", ""): "is not a URL",
            url.replace(address, "127.0.0.1:hunter2"): "is not a URL",
            f"redis://:watch-hunter2@{address}": "write it as redis+sentinel://",
        }.items():
            with pytest.raises((FatalError, RetriableError), match=re.escape(message)) as caught:
                connect(RedisConfig(url=wrong))
            assert "hunter" not in str(caught.value)
