"""A server process on loopback."""

import os
import random
import signal
import socket
import subprocess
import time
from pathlib import Path

_given = set()

# Processes that run tests side by side draw from different ports.
_LANES = int(os.environ.get("PYTEST_XDIST_WORKER_COUNT", 1))
_OWN_PORTS = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0").removeprefix("gw"))


class Unavailable(Exception):
    """A server cannot be had on this machine. The message says what to install."""


def free_port():
    """A port below the ephemeral range, so that no outgoing connection takes it while its server restarts."""
    while True:
        port = random.SystemRandom().randrange(20_000 + _OWN_PORTS, 32_000, _LANES)
        with socket.socket() as probe:
            try:
                probe.bind(("127.0.0.1", port))
            except OSError:
                continue
        if port not in _given:
            _given.add(port)
            return port


def wait_for(condition, what, timeout=60.0, pause=0.05):
    """Poll until the condition gives something true, and return that."""
    deadline = time.monotonic() + timeout
    while not (result := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {timeout:.0f} s for {what() if callable(what) else what}")
        time.sleep(pause)
    return result


def interrupt_once():
    """Turn the first signal into a KeyboardInterrupt. Later ones are dropped: they would cut the cleaning up short."""
    interruptions = iter([KeyboardInterrupt])

    def interrupt(*_):
        if interruption := next(interruptions, None):
            raise interruption

    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, interrupt)


class Process:
    """A command that can be stopped and started again. As a context manager, it is killed at the end."""

    def __init__(self, command, log: Path, **options):
        self.command, self.log, self.options = list(map(str, command)), log, options
        self.process = None

    def launch(self):
        with self.log.open("ab") as log:
            self.process = subprocess.Popen(
                self.command, stdout=log, stderr=log, start_new_session=True, **self.options
            )
        return self

    def start(self):
        try:
            return self.launch().await_ready()
        except BaseException:
            self.kill()
            raise

    def await_ready(self, timeout=120.0):
        def ready():
            if not self.running:
                raise RuntimeError(f"{self.command[0]} ended with {self.process.returncode}:\n{self.output[-3000:]}")
            return self.answers()

        wait_for(ready, lambda: f"{self.command[0]} to answer:\n{self.output[-3000:]}", timeout)
        return self

    def answers(self):
        return True

    @property
    def running(self):
        return self.process is not None and self.process.poll() is None

    @property
    def output(self):
        return self.log.read_text(errors="replace")

    def stop(self):
        """SIGTERM. Returns the exit code."""
        self.process.terminate()
        return self.process.wait(60)

    def kill(self):
        if self.running:
            self.process.kill()
            self.process.wait()

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.kill()
