"""The HTTP server, on a thread of its own."""

import asyncio
import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import uvicorn
from uvicorn.protocols.http.h11_impl import H11Protocol

from semastream.app.worker import Worker
from semastream.errors import FatalError
from semastream.web.app import create_app

_MAX_CONNECTIONS = 512
_MAX_HEADER_BYTES = 32_768


def _impatient(patience: float) -> type[H11Protocol]:
    class Impatient(H11Protocol):
        """Drops a connection that gets no request answered in time. Uvicorn alone would wait for headers for ever."""

        _deadline: asyncio.TimerHandle

        def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
            super().connection_made(transport)
            self._deadline = self.loop.call_later(patience, transport.abort)

        def on_response_complete(self) -> None:
            self._deadline.cancel()
            self._deadline = self.loop.call_later(patience, self.transport.abort)
            super().on_response_complete()

        def connection_lost(self, exc: Exception | None) -> None:
            self._deadline.cancel()
            super().connection_lost(exc)

    return Impatient


@contextmanager
def serving(worker: Worker) -> Iterator[int]:
    """Serve a worker's routes while the block runs. Gives the port."""
    http = worker.config.http
    try:
        listener = socket.create_server(
            (http.host, http.port), family=socket.AF_INET6 if ":" in http.host else socket.AF_INET
        )
    except OSError as error:
        raise FatalError(
            f"cannot listen on http.host = {http.host!r}, http.port = {http.port}: {error.strerror}"
        ) from None
    settings = uvicorn.Config(
        create_app(worker),
        http=_impatient(2 * http.request_timeout),
        ws="none",
        lifespan="off",
        log_config=None,
        log_level="error",
        access_log=False,
        server_header=False,
        limit_concurrency=_MAX_CONNECTIONS,
        h11_max_incomplete_event_size=_MAX_HEADER_BYTES,
        timeout_graceful_shutdown=1,
    )
    server = uvicorn.Server(settings)
    thread = threading.Thread(target=server.run, args=([listener],), name="http", daemon=True)
    thread.start()
    try:
        yield listener.getsockname()[1]
    finally:
        server.should_exit = True
        thread.join(2)
