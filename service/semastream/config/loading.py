"""The whole config: a TOML file, overridden from the environment."""

import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, NamedTuple, Self
from urllib.parse import unquote

from pydantic import (
    Field,
    ValidationError,
    model_validator,
)
from pydantic_settings import BaseSettings, EnvSettingsSource, SettingsConfigDict, SettingsError

from semastream.config.events import EventsConfig, LimitsConfig, RegistryConfig
from semastream.config.http import HttpConfig
from semastream.config.kafka import KafkaConfig
from semastream.config.model import ModelConfig, OutcomeConfig
from semastream.config.section import Name, Section
from semastream.config.state import RedisConfig, StateConfig
from semastream.errors import FatalError
from semastream_models.runtime import printable

_SECRET_PROPERTY = re.compile(r"password|passphrase|secret|token|jaas|key\.pem|user\.info|oauthbearer\.config")
_URL_PASSWORD = re.compile(r"//[^:/@]*:(.*)@|password=([^&]*)")


class JoinConfig(NamedTuple):
    """The models whose outcomes come on one topic. Their requests wait together."""

    deployment: str
    topic: str
    models: dict[str, ModelConfig]

    @property
    def outcomes(self) -> dict[str, OutcomeConfig]:
        return {name: model.outcome for name, model in self.models.items() if model.outcome is not None}

    @property
    def match(self) -> str:
        return next(iter(self.outcomes.values())).match

    @property
    def window(self) -> float:
        return max(outcome.window for outcome in self.outcomes.values())

    @property
    def grace(self) -> float:
        return max(min(outcome.grace, outcome.window) for outcome in self.outcomes.values())

    @property
    def request_log(self) -> str:
        return f"{self.deployment}.waiting.{self.topic}"

    @property
    def outcome_log(self) -> str:
        return f"{self.deployment}.outcomes.{self.topic}"

    @property
    def router_group(self) -> str:
        return f"{self.deployment}.router.{self.topic}"

    @property
    def joiner_group(self) -> str:
        return f"{self.deployment}.joiner.{self.topic}"


class Config(Section):
    name: Name = "semastream"
    kafka: KafkaConfig = KafkaConfig()
    redis: RedisConfig = RedisConfig()
    state: StateConfig = StateConfig()
    http: HttpConfig = HttpConfig()
    events: EventsConfig = EventsConfig()
    limits: LimitsConfig = LimitsConfig()
    schema_registry: RegistryConfig = RegistryConfig()
    models: Annotated[dict[Name, ModelConfig], Field(min_length=1)]

    @property
    def shard_topic(self) -> str:
        return f"{self.name}.shards"

    @property
    def models_topic(self) -> str:
        return f"{self.name}.models"

    @property
    def receipts_topic(self) -> str:
        return f"{self.name}.redriven"

    @property
    def updater_group(self) -> str:
        return f"{self.name}.updater"

    @property
    def scored_topic(self) -> str:
        return f"{self.kafka.output_topic}.scored"

    @property
    def joins(self) -> dict[str, JoinConfig]:
        """By the topic of their outcomes."""
        joins: dict[str, JoinConfig] = {}
        for name, model in self.models.items():
            if (outcome := model.outcome) is not None:
                joins.setdefault(outcome.topic, JoinConfig(self.name, outcome.topic, {})).models[name] = model
        return joins

    @property
    def source_topics(self) -> list[str]:
        """Those that others write, and the service reads."""
        return [*self.kafka.input_topics, *self.joins]

    @property
    def topics(self) -> list[str]:
        kafka, joins = self.kafka, self.joins.values()
        own = [kafka.output_topic, kafka.dead_letter_topic, self.shard_topic, self.models_topic]
        own += [topic for join in joins for topic in (join.request_log, join.outcome_log)]
        return [*self.source_topics, *own, *([self.scored_topic] if joins else [])]

    def group_of(self, topic: str) -> str:
        """The group that reads the shard topic, or one of the source topics."""
        if (join := self.joins.get(topic)) is not None:
            return join.router_group
        return self.updater_group if topic == self.shard_topic else self.name

    def scrub(self, text: str) -> str:
        """Blank out this config's secrets, in case a library has echoed one."""
        clients = [*self.kafka.client.items(), *self.schema_registry.client.items()]
        hidden = [value for key, value in clients if _SECRET_PROPERTY.search(key)]
        secrets = {value.get_secret_value() for value in (*hidden, self.redis.password, self.http.token) if value}
        if user_info := self.schema_registry.client.get("basic.auth.user.info"):
            secrets.add(user_info.get_secret_value().partition(":")[2])
        for url in filter(None, (self.redis.url, self.schema_registry.url)):
            found = _URL_PASSWORD.findall(url.get_secret_value())
            secrets |= {spelling for groups in found for part in groups for spelling in (part, unquote(part))}
        for secret in sorted(filter(None, secrets), key=len, reverse=True):
            text = text.replace(secret, "***")
        return text

    @model_validator(mode="after")
    def _topics_differ(self) -> Self:
        if len(set(self.topics)) < len(self.topics):
            settings = "kafka.input_topic, output_topic and dead_letter_topic"
            raise ValueError(f"{settings} must all differ, also from any outcome.topic: {self.topics}")
        for topic, join in self.joins.items():
            if len({outcome.match for outcome in join.outcomes.values()}) > 1:
                raise ValueError(f"the models {', '.join(join.models)} read {topic}, and need the same outcome.match")
        return self


class _Environment(BaseSettings, Config):
    model_config = SettingsConfigDict(env_prefix="SEMASTREAM_", env_nested_delimiter="__")


def read_settings(path: Path) -> dict[str, Any]:
    """The contents of a config file, unchecked."""
    try:
        return tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise FatalError(f"cannot read the config {path}: {error.strerror}") from None
    except UnicodeDecodeError:
        raise FatalError(f"the config {path} is not UTF-8 text: save it as UTF-8") from None
    except tomllib.TOMLDecodeError as error:
        raise FatalError(f"the config {path} is not valid TOML: {error}") from None


def load(path: Path) -> Config:
    """Read a config file, and lay the environment over it."""
    config = validate(with_environment(read_settings(path)))
    read = {field for model in config.models.values() for field in model.fields}
    for setting, field in (("key_field", config.events.key_field), ("timestamp_field", config.events.timestamp_field)):
        if field is not None and field not in read:
            raise FatalError(f"events.{setting}: no model reads the field {field!r}")
    return config


def with_environment(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Lay the SEMASTREAM_ variables over settings."""
    try:
        return _overlay(settings, EnvSettingsSource(_Environment)())
    except SettingsError as error:
        raise FatalError(f"a SEMASTREAM_ environment variable is wrong: {error}") from None


def validate(settings: Mapping[str, Any]) -> Config:
    """Check settings. A FatalError names every one that is wrong."""
    try:
        return Config.model_validate(settings)
    except ValidationError as error:
        wording = {"extra_forbidden": "unknown setting", "missing": "this setting is required"}
        problems = [
            f"{printable('.'.join(map(str, problem['loc']))) or 'config'}: "
            + wording.get(problem["type"], problem["msg"].removeprefix("Value error, "))
            for problem in error.errors()
        ]
        raise FatalError("\n".join(problems)) from None


def _overlay(base: Mapping[str, Any], over: Mapping[str, Any]) -> dict[str, Any]:
    """Merge tables. Variable names have no letter case, so they match the file's keys in any."""
    merged = dict(base)
    spelling = {key.lower(): key for key in base}
    for given, value in over.items():
        key = given if given in base else spelling.get(given, given)
        both_tables = isinstance(value, dict) and isinstance(merged.get(key), dict)
        merged[key] = _overlay(merged[key], value) if both_tables else value
    return merged
