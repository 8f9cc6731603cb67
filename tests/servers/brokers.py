"""Kafka and Redis together: in containers where Docker runs, and otherwise as local processes."""

import os
import shutil
import subprocess
import tempfile
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import NamedTuple

from tests.servers import kafka
from tests.servers.process import free_port, wait_for
from tests.servers.redis import Redis

KAFKA_IMAGE = f"apache/kafka:{kafka.VERSION}"
REDIS_IMAGE = "redis:7.4-alpine"


class Brokers(NamedTuple):
    kafka: str
    redis: str


def docker_runs():
    sockets = [Path("/var/run/docker.sock"), Path.home() / ".docker/run/docker.sock"]
    if not shutil.which("docker") or not (os.environ.get("DOCKER_HOST") or any(path.exists() for path in sockets)):
        return False
    return subprocess.run(["docker", "info"], capture_output=True, check=False).returncode == 0


def kafka_can_run():
    return kafka.has_java() or docker_runs()


@contextmanager
def brokers(kafka_port=None, redis_port=None, *, light=False):
    """Raises Unavailable with neither Docker nor Java. A `light` Kafka takes less CPU time for short work."""
    kafka_port, redis_port = kafka_port or free_port(), redis_port or free_port()
    with ExitStack() as stack:
        if docker_runs():
            for container in _containers(kafka_port, redis_port):
                stack.enter_context(container)
            wait_for(lambda: kafka.answers(f"127.0.0.1:{kafka_port}"), "the Kafka container", 120)
        else:
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            stack.enter_context(kafka.Kafka(folder, kafka_port, light=light))
            stack.enter_context(Redis(folder, port=redis_port))
        yield Brokers(f"127.0.0.1:{kafka_port}", f"redis://127.0.0.1:{redis_port}/0")


def _containers(kafka_port, redis_port):
    from testcontainers.core.container import DockerContainer

    settings = kafka.SETTINGS | {
        "listeners": f"PLAINTEXT://:{kafka_port},CONTROLLER://:9093",
        "advertised.listeners": f"PLAINTEXT://127.0.0.1:{kafka_port}",
        "listener.security.protocol.map": "CONTROLLER:PLAINTEXT,PLAINTEXT:PLAINTEXT",
        "controller.quorum.voters": "1@localhost:9093",
    }
    broker = DockerContainer(KAFKA_IMAGE).with_bind_ports(kafka_port, ("127.0.0.1", kafka_port))
    for key, value in settings.items():
        broker.with_env("KAFKA_" + key.upper().replace(".", "_"), str(value))
    return broker, DockerContainer(REDIS_IMAGE).with_bind_ports(6379, ("127.0.0.1", redis_port))
