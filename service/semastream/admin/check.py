"""Tries all that a worker needs, and changes nothing."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import closing
from typing import Literal, NamedTuple

from semastream.codec.events.decoder import connect_registry
from semastream.config import Config
from semastream.errors import FatalError, RetriableError
from semastream.kafka.topics import Topics
from semastream.store.connection import check_eviction, refused_commands
from semastream.store.redis_store import RedisStateStore
from semastream.store.snapshot_reader import SnapshotReader
from semastream.worker.catalogue import Catalogue
from semastream.worker.proposal import propose
from semastream.worker.startup import require_input, require_resolved, starts_at_end, try_clients
from semastream.worker.topic_rules import Severity, inspect_topics

_SAMPLE = 200
_FIELD_BYTES, _SLACK = 60, 1.125
"""What Redis adds to a field of a large hash, and by how much its allocator rounds a value up on average."""
_WORKER_BYTES = 350_000_000
"""A worker under full load without its caches: the interpreter, the kernels, the clients' buffers and a batch."""

Status = Literal["ok", "note", "warn", "FAIL"]
_Lines = Iterator[tuple[Status, str]]


class Result(NamedTuple):
    status: Status
    part: str
    text: str


def check(config: Config) -> Iterator[Result]:
    """The results, as they come. Blocks on every server."""
    own = list(_run("config", _config, config))
    yield from own
    kafka = list(_run("kafka", _kafka, config))
    yield from kafka
    redis = list(_run("redis", check_redis, config))
    yield from redis
    if all(result.status != "FAIL" for result in own + kafka + redis):
        yield from _run("state", _state, config)
    if config.schema_registry.url:
        yield from _run("schema registry", _registry, config)


def _run(part: str, test: Callable[[Config], _Lines], config: Config) -> Iterator[Result]:
    try:
        for status, text in test(config):
            yield Result(status, part, text)
    except (FatalError, RetriableError) as error:
        yield Result("FAIL", part, str(error))


def _config(config: Config) -> _Lines:
    require_resolved(config)
    yield "ok", ", ".join(f"{name} ({model.kind})" for name, model in config.models.items())


def _kafka(config: Config) -> _Lines:
    topics = Topics(config)
    findings, existing = inspect_topics(config, topics), topics.partitions()
    for severity, text in findings:
        yield "warn" if severity is Severity.WARNING else "FAIL", text
    try_clients(config, topics)
    missing = {name: wanted for name, wanted in topics.wanted().items() if name not in existing}
    for name, (partitions, settings) in missing.items():
        topics.create(name, partitions, settings, dry_run=True)
    if config.kafka.input_topic in missing:
        yield "warn", f"the input topic {config.kafka.input_topic} does not exist. Is kafka.input_topic right?"
    if all(severity is Severity.WARNING for severity, _ in findings):
        yield "ok", f"serve will create {', '.join(missing)}" if missing else "every topic exists"


def check_redis(config: Config) -> _Lines:
    with closing(RedisStateStore(config, resharding=True)) as store:
        check_eviction(store.client)
        store.probe()
        of_worker, of_operator = refused_commands(store.client, f"{config.name}:check")
    if of_worker:
        yield "FAIL", f"this user may not run {', '.join(of_worker)}, which a worker needs"
    else:
        yield "ok", "it takes writes, scripts and transactions"
    if of_operator:
        yield "warn", f"this user may not run {', '.join(of_operator)}, which backup, restore, reset or reshard need"


def _state(config: Config) -> _Lines:
    topics = Topics(config)
    catalogue = Catalogue(config, topics)
    with closing(RedisStateStore(config)) as store:
        proposal = propose(config, topics, catalogue, store)
        memory = list(_memory(config, proposal.stored, store))
    require_input(config, topics, catalogue.entries)
    starts_at_end(config, topics, catalogue.entries, has_learned=proposal.has_learned)
    for model in proposal.stored.values():
        model.load(model.engine.held_ids())
    yield "ok", ", ".join(f"{name} holds {own.engine.summary()['n']} events" for name, own in proposal.stored.items())
    yield from memory
    if proposal.history_lost:
        yield "warn", f"the topic {config.models_topic} has lost its records, and will begin again"
    if proposal.current.number:
        for change in proposal.changes or ["changes nothing in the models"]:
            yield "note", f"this config {change}"
        if proposal.goes_back and proposal.changes:
            yield "note", "it is an earlier config, so it takes effect when no worker runs with the newest"


def _memory(config: Config, models: Mapping[str, SnapshotReader], store: RedisStateStore) -> _Lines:
    """Recent events, cells and traits vary in size, so they are measured on some stored records."""
    limits, caches = config.state, 0
    for name, model in models.items():
        if model.engine.spec.id_field is None:
            continue
        fixed, sample = 8 * model.replica.layouts.record.size, store.scan(name, 0, 0, _SAMPLE)[1]
        stored = sum(len(id_) + len(record) for id_, record in sample.items()) // len(sample) if sample else fixed
        each = model.replica.bytes_each + max(stored - fixed, 0)
        in_redis = round(_SLACK * stored) + _FIELD_BYTES
        cached = min(limits.cache_bytes // each, limits.cache_size or limits.cache_bytes)
        caches += cached * each
        yield (
            "note",
            (
                f"an individual of {name} takes {'about' if sample else 'at least'} {in_redis:,} bytes in "
                f"Redis and {each:,} in a worker, which keeps up to {cached:,} of them"
            ),
        )
    crossed = any(len(model.engine.spec.design.factors) > 1 for model in models.values())
    levels = ", and more for the levels of further grouping factors" if crossed else ""
    yield "note", f"with full caches, expect a worker to take {(_WORKER_BYTES + caches) // 10**6:,} MB{levels}"


def _registry(config: Config) -> _Lines:
    if registry := connect_registry(config):
        registry.check()
    yield "ok", "it answers"
