"""The `http` table."""

import ipaddress
from typing import Annotated

from pydantic import (
    Field,
    SecretStr,
)

from semastream.config.section import Count, Seconds, Section


class HttpConfig(Section):
    host: str = "127.0.0.1"
    port: Annotated[int, Field(ge=0, le=65535)] = 9108
    token: SecretStr | None = None
    max_request_bytes: Count = 65_536
    max_list_bytes: Count = 4_194_304
    max_candidates: Count = 10_000
    request_timeout: Seconds = 5

    @property
    def on_loopback(self) -> bool:
        try:
            return ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return self.host == "localhost"
