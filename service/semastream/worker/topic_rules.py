"""What the topics' settings must be, and should be. `check` and a starting worker apply the same rules."""

import math
from collections.abc import Iterator, Mapping
from enum import Enum, auto
from typing import NamedTuple

from semastream.codec.packets import event_bytes
from semastream.config import Config, JoinConfig
from semastream.kafka.topic_limits import TopicLimits
from semastream.kafka.topics import TopicDescription, Topics

# Roughly the least that each kind of message takes beside its numbers.
_LEAST_PACKET, _LEAST_PREDICTION, _LEAST_LETTER = 100, 200, 500


class Severity(Enum):
    WARNING = auto()
    """It might not work."""
    OUTAGE = auto()
    """It does not work now. A worker waits for it to pass."""
    FATAL = auto()
    """It can never work."""


class Finding(NamedTuple):
    severity: Severity
    text: str


def inspect_topics(config: Config, topics: Topics) -> list[Finding]:
    """What is wrong with those of the deployment's topics that exist."""
    found = topics.describe(config.topics, operations=True)
    return list(judge_topics(config, found, {name: topics.settings(name) for name in found}))


def judge_topics(
    config: Config, found: Mapping[str, TopicDescription], settings: Mapping[str, Mapping[str, str]]
) -> Iterator[Finding]:
    for name, topic in found.items():
        yield from _permissions(config, name, topic)
        if name not in config.source_topics:
            yield from _durability(config, name, topic, settings[name], found.get(config.kafka.input_topics[0]))
            yield from _cleanup(config, name, settings[name])
            yield from _size(config, name, settings[name])
    for join in config.joins.values():
        yield from _logs(join, found, settings)
    yield from _forgets(config, settings.get(config.kafka.dead_letter_topic, {}))


def _forgets(config: Config, letter_settings: Mapping[str, str]) -> Iterator[Finding]:
    """A forget must be remembered for as long as an earlier event can still come back."""
    retention = int(letter_settings.get("retention.ms", 0)) / 1000
    returns = {
        f"the topic {config.kafka.dead_letter_topic} keeps its letters": math.inf if retention < 0 else retention
    }
    returns |= {f"requests wait for {topic}": join.window for topic, join in config.joins.items()}
    for what, seconds in returns.items():
        if seconds > config.state.keep_forgets:
            yield Finding(
                Severity.WARNING, f"{what} longer than state.keep_forgets, so someone forgotten could come back"
            )


def _logs(
    join: JoinConfig, found: Mapping[str, TopicDescription], settings: Mapping[str, Mapping[str, str]]
) -> Iterator[Finding]:
    logs = [name for name in (join.request_log, join.outcome_log) if name in found]
    if len({found[name].partitions for name in logs}) > 1:
        yield Finding(Severity.FATAL, f"the topics {' and '.join(logs)} need the same number of partitions")
    for name in logs:
        if 0 <= int(settings[name].get("retention.ms", -1)) < 2000 * join.window:
            remedy = "Raise its retention.ms to well over twice outcome.window."
            yield Finding(Severity.FATAL, f"the topic {name} would drop messages whose windows are open. {remedy}")


def _permissions(config: Config, name: str, topic: TopicDescription) -> Iterator[Finding]:
    if topic.operations is not None:
        kafka = config.kafka
        needed = {each: {"READ"} for each in config.source_topics}
        needed |= {each: {"WRITE"} for each in (kafka.output_topic, config.scored_topic, kafka.dead_letter_topic)}
        for operation in sorted(needed.get(name, {"READ", "WRITE"}) - topic.operations):
            yield Finding(Severity.FATAL, f"the ACLs do not allow {operation.title()} on the topic {name}")
        if name not in config.source_topics and "DESCRIBE_CONFIGS" not in topic.operations:
            yield Finding(Severity.WARNING, f"the settings of {name} are unchecked: allow DescribeConfigs on it")


def _durability(
    config: Config, name: str, topic: TopicDescription, settings: Mapping[str, str], source: TopicDescription | None
) -> Iterator[Finding]:
    wanted = config.kafka.replication_factor or (source.replicas if source else 1)
    if topic.replicas < wanted:
        yield Finding(
            Severity.WARNING,
            f"the topic {name} has replication factor {topic.replicas}, and should have {wanted}: the stop of fewer "
            "brokers halts it. Raise that with kafka-reassign-partitions.",
        )
    minimum = int(settings.get("min.insync.replicas", 1))
    if minimum > topic.replicas:
        yield Finding(
            Severity.WARNING,
            f"the topic {name} has min.insync.replicas = {minimum} and replication factor {topic.replicas}. "
            "Older brokers then refuse every write: lower the one or raise the other.",
        )
    if topic.in_sync < min(minimum, topic.replicas):
        yield Finding(
            Severity.OUTAGE,
            f"a partition of {name} has {topic.in_sync} replicas in sync, and min.insync.replicas is {minimum}: "
            "it takes no writes until a broker is back",
        )


def _cleanup(config: Config, name: str, settings: Mapping[str, str]) -> Iterator[Finding]:
    if (policy := settings.get("cleanup.policy")) is None:
        return
    has, kafka = f"the topic {name} has cleanup.policy = {policy}", config.kafka
    if name == config.models_topic:
        expires = "delete" in policy and any(settings.get(key) != "-1" for key in ("retention.ms", "retention.bytes"))
        if expires:
            yield Finding(Severity.FATAL, f"{has}, so the models' history would expire. Set it to compact.")
    elif "compact" in policy and name == kafka.dead_letter_topic:
        yield Finding(Severity.WARNING, f"{has}, so dead letters with one key replace each other. Set it to delete.")
    elif "compact" in policy and name not in (kafka.output_topic, config.scored_topic):
        yield Finding(Severity.FATAL, f"{has}, which would drop events. Set it to delete.")
    elif "compact" in policy:
        for model in (model for model, own in config.models.items() if own.spec.id_field is None):
            yield Finding(
                Severity.FATAL,
                f"{has}, which needs keys, and models.{model} has no id. Set it to delete, or give the model an id.",
            )


def _size(config: Config, name: str, settings: Mapping[str, str]) -> Iterator[Finding]:
    room, kafka = TopicLimits(config.kafka, name, settings).message_bytes, config.kafka
    small = f"the topic {name} takes messages of only {max(room, 0)} bytes"
    remedy = "Raise its max.message.bytes, and any message.max.bytes in kafka.client."
    packet = _LEAST_PACKET + max(event_bytes(model.spec) for model in config.models.values())
    least = {config.shard_topic: packet, kafka.output_topic: _LEAST_PREDICTION}.get(name, _LEAST_LETTER)
    if room < least:
        yield Finding(Severity.FATAL, f"{small}, which is too few for any. {remedy}")
    elif room < config.limits.max_message_bytes and name != config.models_topic:
        risks = {kafka.dead_letter_topic: "Longer dead letters are cut short."}
        if any(model.passthrough for model in config.models.values()):
            risks[kafka.output_topic] = "A longer prediction goes without its passthrough."
            risks[config.shard_topic] = "An event with a longer passthrough is dead-lettered."
        if name in risks:
            yield Finding(Severity.WARNING, f"{small}, less than limits.max_message_bytes. {risks[name]} {remedy}")
