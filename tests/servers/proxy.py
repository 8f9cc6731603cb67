"""A TCP proxy on loopback that can cut and delay what passes through it."""

import selectors
import socket
import threading
import time
from contextlib import suppress

from tests.servers.process import free_port


class Proxy:
    def __init__(self, target_port):
        self.port = free_port()
        self.delay = 0.0
        """Seconds for which each piece of data is held back, in both directions."""
        self.refusing = False
        """While this is true, each new connection is closed at once."""
        self._target = ("127.0.0.1", target_port)
        self._clients = set()

    def __enter__(self):
        self._listener = socket.create_server(("127.0.0.1", self.port))
        threading.Thread(target=self._accept, daemon=True).start()
        return self

    def __exit__(self, *_):
        with suppress(OSError):
            self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()
        self.cut()

    def cut(self):
        """Break every open connection, and lose whatever is under way."""
        for client in list(self._clients):
            with suppress(OSError):
                client.shutdown(socket.SHUT_RDWR)

    def _accept(self):
        with suppress(OSError):
            while True:
                client = self._listener.accept()[0]
                if self.refusing:
                    client.close()
                else:
                    threading.Thread(target=self._serve, args=(client,), daemon=True).start()

    def _serve(self, client):
        self._clients.add(client)
        with suppress(OSError), client, socket.create_connection(self._target) as server:
            for end in (client, server):
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self.relay(client, server)
        self._clients.discard(client)

    def relay(self, client, server):
        for source, data in self.traffic(client, server):
            (server if source is client else client).sendall(data)

    def traffic(self, client, server):
        """Each piece of data with the end that sent it, until one end closes."""
        with selectors.DefaultSelector() as selector:
            for end in (client, server):
                selector.register(end, selectors.EVENT_READ)
            while True:
                for key, _ in selector.select():
                    if not (data := key.fileobj.recv(1 << 18)):
                        return
                    if self.delay:
                        time.sleep(self.delay)
                    yield key.fileobj, data
