"""The tables that say how messages are read."""

from typing import Annotated

from pydantic import (
    BeforeValidator,
    Field,
    SecretStr,
)

from semastream.config.section import Count, Section, scalar_as_text
from semastream_models.runtime import MAX_VALUE


class LimitsConfig(Section):
    max_message_bytes: Count = 262_144
    max_nesting: Annotated[int, Field(gt=0, le=200)] = 32
    max_id_length: Annotated[int, Field(gt=0, le=4096)] = 256
    max_value: Annotated[float, Field(gt=0, le=1e20)] = MAX_VALUE


class RegistryConfig(Section):
    url: SecretStr | None = None
    client: dict[str, Annotated[SecretStr, BeforeValidator(scalar_as_text)]] = {}
