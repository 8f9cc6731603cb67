"""A worker that kills itself at a chosen step: SIGUSR1 arms it with the step named in the file CRASH_STEP_FILE."""

import os
import signal
import threading
from pathlib import Path

from semastream.cli import main

# For each step, the thread that takes it and the method after which the worker dies.
STEPS = {
    "router sent packets": ("router", "Router._send"),
    "router produced a dead letter": ("router", "Router._dead_letter"),
    "router sent offsets": ("router", "Transactions._send_offsets"),
    "router committed": ("router", "Transactions._commit"),
    "updater learned": ("updater", "Updater._apply"),
    "updater produced": ("updater", "Updater._publish"),
    "updater sent offsets": ("updater", "Transactions._send_offsets"),
    "updater committed": ("updater", "Transactions._commit"),
    "snapshot copied": ("updater", "SnapshotWriter.copy"),
    "snapshot of one shard written": ("snapshot", "RedisStateStore.write"),
    "snapshot written": ("updater", "SnapshotWriter.mark_written"),
}


def _rig():
    from semastream.kafka.transactions import Transactions
    from semastream.pipeline.router import Router
    from semastream.pipeline.updater import Updater
    from semastream.store.redis_store import RedisStateStore
    from semastream.store.snapshot_writer import SnapshotWriter

    armed = []
    signal.signal(signal.SIGUSR1, lambda *_: armed.append(Path(os.environ["CRASH_STEP_FILE"]).read_text()))
    classes = {each.__name__: each for each in (Router, Updater, Transactions, SnapshotWriter, RedisStateStore)}

    def fatal(step, thread, method):
        def run(self, *arguments, **options):
            result = method(self, *arguments, **options)
            if step in armed and threading.current_thread().name.startswith(thread):
                if hasattr(self, "producer"):
                    self.producer.flush(5)  # so that the broker has what must now be aborted
                os.kill(os.getpid(), signal.SIGKILL)
            return result

        return run

    for step, (thread, where) in STEPS.items():
        owner, name = where.split(".")
        setattr(classes[owner], name, fatal(step, thread, getattr(classes[owner], name)))


if __name__ == "__main__":
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    _rig()
    main()
