"""A TCP proxy in front of Redis that can lose the reply to a write."""

import select
import socket
import threading
from contextlib import suppress


class LossyProxy:
    def __init__(self, port):
        self._target = ("127.0.0.1", port)
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.url = f"redis://127.0.0.1:{self._listener.getsockname()[1]}/0"
        self.armed = threading.Event()
        """Set it, and the next snapshot takes effect but is never answered. That clears it."""

    def __enter__(self):
        threading.Thread(target=self._accept, daemon=True).start()
        return self

    def __exit__(self, *_):
        with suppress(OSError):
            self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()

    def _accept(self):
        with suppress(OSError):
            while True:
                threading.Thread(target=self._relay, args=(self._listener.accept()[0],), daemon=True).start()

    def _relay(self, client):
        with suppress(OSError), client, socket.create_connection(self._target) as server:
            for end in (client, server):
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            doomed = False
            while data := (source := select.select([client, server], [], [])[0][0]).recv(1 << 20):
                if source is client:
                    doomed = doomed or (self.armed.is_set() and data.endswith(b"\r\nEXEC\r\n"))
                    server.sendall(data)
                elif doomed:
                    # A transaction's commands are each acknowledged. Its own reply is the array that follows them.
                    if b"*" in data:
                        return self.armed.clear()
                else:
                    client.sendall(data)
        return None
