"""The config: a TOML file, overridden from the environment. docs/config.md explains each setting."""

import ipaddress
import re
import tomllib
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Literal, Self
from urllib.parse import unquote

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    SecretStr,
    ValidationError,
    field_validator,
    model_validator,
)
from pydantic_settings import BaseSettings, EnvSettingsSource, SettingsConfigDict, SettingsError

from semastream.errors import FatalError
from semastream_models.estimators.registry import ModelSpec
from semastream_models.spec.design import MAX_VALUE
from semastream_models.text import as_text

PREDICTION_FIELDS = frozenset(
    {"model", "id", "n", "observed", "predicted", "lower", "upper", "population", "updated"}
    | {"effects", "membership", "source"}
)

# Exactly-once delivery rests on these librdkafka properties, so `kafka.client` may not set them.
_RESERVED_PROPERTIES = frozenset(
    {"group.id", "group.protocol", "partition.assignment.strategy", "transactional.id", "isolation.level"}
    | {"enable.auto.commit", "enable.idempotence", "enable.partition.eof", "auto.offset.reset"}
)
_SECRET_PROPERTY = re.compile(r"password|passphrase|secret|token|jaas|key\.pem|user\.info|oauthbearer\.config")
_URL_PASSWORD = re.compile(r"//[^:/@]*:(.*)@|password=([^&]*)")


def _as_text(value: Any) -> Any:
    """TOML's 7 and true as the text that an event's 7 and true are compared as."""
    return as_text(value) or value


def _plain(name: str) -> str:
    if not (0 < len(name) <= 200 and name.isascii() and all(c.isalnum() or c in "._-" for c in name)):
        raise ValueError("use up to 200 letters, digits, dots, hyphens and underscores")
    return name


Name = Annotated[str, AfterValidator(_plain)]
Text = Annotated[str, BeforeValidator(_as_text)]
Count = Annotated[int, Field(gt=0)]
Seconds = Annotated[float, Field(gt=0, le=3600)]


class Section(BaseModel):
    """A table of the config. Unknown keys are errors."""

    model_config = ConfigDict(extra="forbid", frozen=True, hide_input_in_errors=True)


class KafkaConfig(Section):
    bootstrap_servers: str = "localhost:9092"
    input_topic: Name = "observations"
    output_topic: Name = "predictions"
    dead_letter_topic: Name = "observations.rejected"
    client: dict[str, Annotated[SecretStr, BeforeValidator(_as_text)]] = {}
    partitions: Count = 4
    replication_factor: Count | None = None
    batch_size: Annotated[int, Field(gt=0, le=1_000_000)] = 20_000
    batch_wait: Annotated[float, Field(ge=0.001, le=1)] = 0.02
    connect_timeout: Seconds = 10
    start_from: Literal["earliest", "latest"] | None = None

    @field_validator("client", mode="before")
    @classmethod
    def _spell_properties(cls, given: Any) -> Any:
        """Accept TOML's unquoted dotted keys, and the underscores that an environment variable needs."""
        if not isinstance(given, dict):
            return given
        properties: dict[str, Any] = {}
        for key, value in given.items():
            if isinstance(value, dict):
                properties |= cls._spell_properties({f"{key}.{inner}": item for inner, item in value.items()})
            else:
                properties[key if "." in key or key == "log_level" else key.replace("_", ".")] = value
        if reserved := sorted(_RESERVED_PROPERTIES & properties.keys()):
            raise ValueError(f"{reserved[0]} is set by the service, because exactly-once delivery depends on it")
        return properties


class RedisConfig(Section):
    url: SecretStr = SecretStr("redis://localhost:6379/0")
    username: str | None = None
    password: SecretStr | None = None
    timeout: Seconds = 5


class StateConfig(Section):
    shards: Annotated[int, Field(gt=0, le=4096)] = 8
    cache_size: Count = 100_000
    snapshot_interval: Seconds = 2
    retention_hours: Annotated[float, Field(gt=0)] = 168


class HttpConfig(Section):
    host: str = "127.0.0.1"
    port: Annotated[int, Field(ge=0, le=65535)] = 9108
    token: SecretStr | None = None
    max_request_bytes: Count = 65_536
    request_timeout: Seconds = 5

    @property
    def on_loopback(self) -> bool:
        try:
            return ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return self.host == "localhost"


class LimitsConfig(Section):
    max_message_bytes: Count = 262_144
    max_nesting: Annotated[int, Field(gt=0, le=200)] = 32
    max_id_length: Annotated[int, Field(gt=0, le=4096)] = 256
    max_value: Annotated[float, Field(gt=0, le=1e20)] = MAX_VALUE


class RegistryConfig(Section):
    url: SecretStr | None = None
    client: dict[str, Annotated[SecretStr, BeforeValidator(_as_text)]] = {}


class ModelConfig(Section):
    """One model. Keys that are not listed here are the options of its kind, which checks them."""

    model_config = ConfigDict(extra="allow")

    kind: str = "sema"
    formula: str
    levels: dict[str, list[Text]] = {}
    when: dict[str, Text] = {}
    passthrough: list[str] = []

    @cached_property
    def spec(self) -> ModelSpec:
        return ModelSpec.of(self.kind, self.formula, self.levels, **(self.model_extra or {}))

    @property
    def needs(self) -> list[str]:
        """The fields that an event must have for a prediction."""
        model = self.spec.template
        return [name for name in (model.id_field, *model.design.variables, model.options.time, *self.when) if name]

    @property
    def fields(self) -> list[str]:
        """Every field that the model reads."""
        return [self.spec.design.formula.response, *self.needs, *self.passthrough]

    @model_validator(mode="after")
    def _check(self) -> Self:
        if taken := sorted(PREDICTION_FIELDS.intersection(self.passthrough)):
            raise ValueError(f"passthrough cannot copy {taken[0]!r}: a prediction has a field of that name")
        _ = self.spec
        return self


class Config(Section):
    name: Name = "semastream"
    kafka: KafkaConfig = KafkaConfig()
    redis: RedisConfig = RedisConfig()
    state: StateConfig = StateConfig()
    http: HttpConfig = HttpConfig()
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
    def updater_group(self) -> str:
        return f"{self.name}.updater"

    @property
    def topics(self) -> list[str]:
        kafka = self.kafka
        return [kafka.input_topic, kafka.output_topic, kafka.dead_letter_topic, self.shard_topic, self.models_topic]

    def scrub(self, text: str) -> str:
        """Blank out this config's secrets, in case a library has echoed one."""
        clients = [*self.kafka.client.items(), *self.schema_registry.client.items()]
        hidden = [value for key, value in clients if _SECRET_PROPERTY.search(key)]
        secrets = {value.get_secret_value() for value in (*hidden, self.redis.password, self.http.token) if value}
        for url in filter(None, (self.redis.url, self.schema_registry.url)):
            found = _URL_PASSWORD.findall(url.get_secret_value())
            secrets |= {spelling for groups in found for part in groups for spelling in (part, unquote(part))}
        for secret in sorted(filter(None, secrets), key=len, reverse=True):
            text = text.replace(secret, "***")
        return text

    @model_validator(mode="after")
    def _topics_differ(self) -> Self:
        if len(set(self.topics)) < len(self.topics):
            raise ValueError(f"kafka.input_topic, output_topic and dead_letter_topic must all differ: {self.topics}")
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
    return validate(with_environment(read_settings(path)))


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
            f"{'.'.join(map(str, problem['loc'])) or 'config'}: "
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
