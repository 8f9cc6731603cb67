"""The `redis` and `state` tables."""

from typing import Annotated

from pydantic import (
    Field,
    SecretStr,
)

from semastream.config.section import Count, Seconds, Section
from semastream_models.runtime import Duration


class RedisConfig(Section):
    url: SecretStr = SecretStr("redis://localhost:6379/0")
    username: str | None = None
    password: SecretStr | None = None
    timeout: Seconds = 5


class StateConfig(Section):
    shards: Annotated[int, Field(gt=0, le=4096)] = 8
    cache_size: Count | None = None
    cache_bytes: Count = 250_000_000
    keep_forgets: Duration = 30 * 86400
    snapshot_interval: Seconds = 2
    retention_hours: Annotated[float, Field(gt=0)] = 168
