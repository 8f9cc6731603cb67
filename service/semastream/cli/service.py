"""The commands that run a worker, and test whether one could run."""

import ctypes
import gc
import logging
import platform
import signal
import sys
from collections.abc import Callable
from contextlib import closing

import typer

from semastream.app.worker import Worker
from semastream.cli import options
from semastream.cli.console import complain
from semastream.codec.events.decoder import connect_registry
from semastream.config import Config
from semastream.errors import FatalError, RetriableError
from semastream.kafka import clients
from semastream.kafka.topics import Topics
from semastream.store.connection import check_eviction
from semastream.store.redis_store import RedisStateStore
from semastream.store.snapshot_reader import SnapshotReader

log = logging.getLogger(__name__)

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8


def serve(config: options.ConfigPath) -> None:
    """Run a worker until SIGTERM or Ctrl-C. Missing topics are created."""
    from semastream.web.server import serving  # slow to import, and no other command needs it

    logging.getLogger("semastream").setLevel(logging.INFO)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    _tune_allocator()
    worker = Worker(options.load(config))
    with serving(worker) as port:
        try:
            worker.prepare()
            log.info("metrics, health and lookups are on port %d", port)
            _tune_interpreter()
            worker.start()
            # Python runs signal handlers on this thread only, and one that lands on another does not wake it.
            while not worker.ended.wait(0.25):
                pass
        except KeyboardInterrupt:
            log.info("stopping")
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, signal.SIG_IGN)
        worker.stop()


def _tune_allocator() -> None:
    """Left alone, glibc gives each thread a heap of its own, and each heap keeps the memory of its largest batch."""
    if platform.libc_ver()[0] == "glibc":
        for parameter, value in ((_M_ARENA_MAX, 1), (_M_MMAP_THRESHOLD, 4 << 20), (_M_TRIM_THRESHOLD, 16 << 20)):
            ctypes.CDLL(None).mallopt(parameter, value)


def _tune_interpreter() -> None:
    # A stage that returns from Kafka waits this long for the other to let go of the interpreter.
    sys.setswitchinterval(0.001)
    # A batch makes many short-lived objects and no cycles, and what start-up made never needs collecting.
    gc.freeze()
    gc.set_threshold(100_000, 50, 50)


def check(config: options.ConfigPath) -> None:
    """Test the config, the connections, and whether the stored state fits. Creates nothing."""
    loaded = options.load(config)
    print(f"ok    config: {', '.join(f'{name} ({model.kind})' for name, model in loaded.models.items())}")
    checks: dict[str, Callable[[Config], str]] = {"kafka": _check_kafka, "redis": _check_redis}
    if loaded.schema_registry.url:
        checks["schema registry"] = _check_registry
    failed = False
    for name, run in checks.items():
        try:
            print(f"ok    {name}: {run(loaded)}")
        except (FatalError, RetriableError) as error:
            complain(f"FAIL  {name}: {error}")
            failed = True
    raise typer.Exit(int(failed))


def _check_kafka(config: Config) -> str:
    topics = Topics(config)
    partitions = topics.partitions()
    topics.check_shard_count(partitions)
    clients.producer(config.kafka)
    clients.consumer(config.kafka, config.name).close()
    missing = [topic for topic in config.topics if topic not in partitions]
    return f"serve will create {', '.join(missing)}" if missing else "every topic exists"


def _check_redis(config: Config) -> str:
    with closing(RedisStateStore(config)) as store:
        check_eviction(store.client)
        store.probe()
        engines = {name: SnapshotReader(config, name, store).engine for name in config.models}
    return ", ".join(f"{name} holds {engine.summary()['n']} events" for name, engine in engines.items())


def _check_registry(config: Config) -> str:
    if registry := connect_registry(config):
        registry.check()
    return "it answers"
