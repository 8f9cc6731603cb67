"""The tables that say how messages are read."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, SecretStr, field_validator

from semastream.config.section import Count, Section, scalar_as_text
from semastream_models.runtime import MAX_VALUE, Duration

FieldName = Annotated[str, Field(min_length=1)]


class EventsConfig(Section):
    envelope: Literal["none", "debezium", "cloudevents"] = "none"
    key_field: FieldName | None = None
    key_format: Literal["auto", "text", "integer"] = "auto"
    timestamp_field: FieldName | None = None
    incremental_snapshots: Literal["skip", "learn"] = "skip"
    id_field: FieldName | None = None
    duplicates_within: Duration = 3600
    anonymous: Literal["reject", "predict"] = "reject"


class LimitsConfig(Section):
    max_message_bytes: Count = 262_144
    max_nesting: Annotated[int, Field(gt=0, le=200)] = 32
    max_id_length: Annotated[int, Field(gt=0, le=4096)] = 256
    max_value: Annotated[float, Field(gt=0, le=1e20)] = MAX_VALUE
    max_event_ids: Count = 1_000_000
    max_outcomes: Count = 1_000_000


class RegistryConfig(Section):
    url: SecretStr | None = None
    client: dict[str, Annotated[SecretStr, BeforeValidator(scalar_as_text)]] = {}
    unknown_schema_wait: Annotated[float, Field(ge=0, le=3600)] = 20

    @field_validator("client", mode="before")
    @classmethod
    def _spell_properties(cls, given: Any) -> Any:
        """Accept TOML's unquoted dotted keys, and the underscores that an environment variable needs."""
        return _flattened(given, "") if isinstance(given, dict) else given


def _flattened(table: dict[str, Any], prefix: str) -> dict[str, Any]:
    properties: dict[str, Any] = {}
    for key, value in table.items():
        name = prefix + key.replace("_", ".")
        properties |= _flattened(value, f"{name}.") if isinstance(value, dict) else {name: value}
    return properties
