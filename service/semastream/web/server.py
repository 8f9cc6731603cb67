"""The HTTP server, on a thread of its own."""

import asyncio
import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import uvicorn
from uvicorn.protocols.http.h11_impl import H11Protocol

from semastream.errors import FatalError
from semastream.web.app import create_app
from semastream.worker.worker import Worker

_MAX_CONNECTIONS = 512
_BACKLOG = 256  # so many can be accepted at once, beyond the limit, and each takes a file descriptor
_MAX_HEADER_BYTES = 32_768


def _protocol(timeout: float) -> type[H11Protocol]:
    deadlines: dict[asyncio.Transport, asyncio.TimerHandle] = {}  # the earliest first

    class Protocol(H11Protocol):
        """Drops a connection that gets no request answered in time. Uvicorn alone would wait for headers for ever.

        At the limit of connections, the one that has waited longest makes room. So idle ones cannot keep a probe out.
        """

        def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
            super().connection_made(transport)
            if len(deadlines) >= _MAX_CONNECTIONS:
                oldest = next(iter(deadlines))
                deadlines.pop(oldest).cancel()
                oldest.abort()
            deadlines[transport] = self.loop.call_later(timeout, transport.abort)

        def on_response_complete(self) -> None:
            if deadline := deadlines.pop(self.transport, None):
                deadline.cancel()
                deadlines[self.transport] = self.loop.call_later(timeout, self.transport.abort)
            super().on_response_complete()

        def connection_lost(self, exc: Exception | None) -> None:
            if deadline := deadlines.pop(self.transport, None):
                deadline.cancel()
            super().connection_lost(exc)

    return Protocol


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
    # Connections inherit this. Without it, a reply's body waits some 40 ms for its headers to be acknowledged.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    settings = uvicorn.Config(
        create_app(worker),
        http=_protocol(2 * http.request_timeout),
        ws="none",
        lifespan="off",
        log_config=None,
        log_level="error",
        access_log=False,
        server_header=False,
        backlog=_BACKLOG,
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
