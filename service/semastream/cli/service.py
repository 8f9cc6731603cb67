"""The commands that run a worker, and test whether one could run."""

import ctypes
import gc
import logging
import platform
import signal
import sys

import typer

from semastream.cli import options
from semastream.cli.console import complain

log = logging.getLogger(__name__)

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8


def serve(config: options.ConfigPath) -> None:
    """Run a worker until SIGTERM or Ctrl-C. Missing topics are created."""
    from semastream.web.server import serving
    from semastream.worker.worker import Worker

    logging.getLogger("semastream").setLevel(logging.INFO)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    _tune_allocator()
    worker = Worker(options.load(config))
    with serving(worker) as port:
        try:
            worker.prepare()
            log.info("metrics, health and lookups are on port %d", port)
            _tune_interpreter()
            worker.start()
            # Python runs signal handlers on this thread only, and one that lands on another does not wake it.
            while not worker.ended.wait(0.25):
                pass
        except KeyboardInterrupt:
            log.info("stopping")
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, signal.SIG_IGN)
        worker.stop()


def _tune_allocator() -> None:
    """Left alone, glibc gives each thread a heap of its own, and each heap keeps the memory of its largest batch."""
    if platform.libc_ver()[0] == "glibc":
        for parameter, value in ((_M_ARENA_MAX, 1), (_M_MMAP_THRESHOLD, 4 << 20), (_M_TRIM_THRESHOLD, 16 << 20)):
            ctypes.CDLL(None).mallopt(parameter, value)


def _tune_interpreter() -> None:
    # A stage that returns from Kafka waits this long for the other to let go of the interpreter.
    sys.setswitchinterval(0.001)
    # What start-up made never needs collecting.
    gc.freeze()


def check(config: options.ConfigPath) -> None:
    """Try all that a worker needs, and print what the config would change. Creates nothing."""
    from semastream.admin import check

    failed = False
    for status, part, text in check.check(options.load(config)):
        (complain if status in ("FAIL", "warn") else print)(f"{status:<5} {part}: {text}")
        failed |= status == "FAIL"
    raise typer.Exit(int(failed))
