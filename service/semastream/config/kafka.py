"""The `kafka` table."""

from typing import Annotated, Any, Literal

from pydantic import (
    BeforeValidator,
    Field,
    SecretStr,
    field_validator,
)

from semastream.config.section import Count, Name, Seconds, Section, scalar_as_text

# Exactly-once delivery rests on these librdkafka properties, so `kafka.client` may not set them.
_RESERVED_PROPERTIES = frozenset(
    {"group.id", "group.protocol", "partition.assignment.strategy", "transactional.id", "isolation.level"}
    | {"enable.auto.commit", "enable.idempotence", "enable.partition.eof", "auto.offset.reset"}
)


class KafkaConfig(Section):
    bootstrap_servers: str = "localhost:9092"
    input_topic: Annotated[Name | Annotated[list[Name], Field(min_length=1)], BeforeValidator(scalar_as_text)] = (
        "observations"
    )
    output_topic: Name = "predictions"
    dead_letter_topic: Name = "observations.rejected"
    client: dict[str, Annotated[SecretStr, BeforeValidator(scalar_as_text)]] = {}
    partitions: Count = 4
    replication_factor: Count | None = None
    batch_size: Annotated[int, Field(gt=0, le=1_000_000)] = 20_000
    batch_wait: Annotated[float, Field(ge=0.001, le=1)] = 0.02
    connect_timeout: Seconds = 10
    start_from: Literal["earliest", "latest"] | None = None

    @property
    def input_topics(self) -> list[str]:
        return [self.input_topic] if isinstance(self.input_topic, str) else self.input_topic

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
