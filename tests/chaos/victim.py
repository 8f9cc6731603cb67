"""A worker that kills itself at a chosen step: SIGUSR1 arms it with the step that is named in a file."""

import multiprocessing
import os
import pkgutil
import signal
import subprocess
import sys
import threading
import weakref
from contextlib import suppress

from semastream.cli import main
from tests.servers.deployment import Worker

# For each step, the thread that takes it and the method after which the worker dies.
STEPS = {
    "router sent packets": ("router", "pipeline.router:Router._send"),
    "router produced a dead letter": ("router", "pipeline.dead_letters:PendingLetters._produce"),
    "router sent offsets": ("router", "kafka.transactions:Transactions._send_offsets"),
    "router committed": ("router", "kafka.transactions:Transactions._commit"),
    "updater learned": ("updater", "pipeline.updater:Updater._apply"),
    "updater produced": ("updater", "pipeline.publisher:Publisher.publish"),
    "updater sent offsets": ("updater", "kafka.transactions:Transactions._send_offsets"),
    "updater committed": ("updater", "kafka.transactions:Transactions._commit"),
    "outcomes produced": ("router", "pipeline.outcome_router:OutcomeRouter._produce"),
    "joiner produced": ("joiner", "pipeline.joiner:Joiner._produce"),
    "joiner sent offsets": ("joiner", "kafka.transactions:Transactions._send_offsets"),
    "joiner committed": ("joiner", "kafka.transactions:Transactions._commit"),
    "snapshot copied": ("updater", "store.snapshot_writer:SnapshotWriter.copy"),
    "snapshot of one shard written": ("snapshot", "store.redis_store:RedisStateStore.write"),
    "snapshot written": ("updater", "store.snapshot_writer:SnapshotWriter.mark_written"),
}
MODEL_FAILS = "a model fails"

_FORKING = multiprocessing.get_context("forkserver")
_FORKING.set_forkserver_preload(["tests.chaos.preloaded", __name__])


class Victim(Worker):
    """It is forked from a process that has loaded everything, which takes a tenth of the time of a fresh start."""

    def launch(self):
        self.log.touch()
        self._step_file = self.log.with_suffix(".step")
        self.process = _Fork(self.command[-3:], self.options["env"], self.log, self._step_file)
        return self

    @property
    def published(self):
        """How many predictions it has committed. A scrape of its metrics would summarise every model."""
        return self.process.published.value

    def arm(self, step):
        self._step_file.write_text(step)
        self.process.send_signal(signal.SIGUSR1)

    def die_after(self, step):
        self.arm(step)
        assert self.process.wait(120) == -signal.SIGKILL, self.output


class _Fork:
    """A forked worker, with as much of Popen's interface as `Process` uses."""

    def __init__(self, *arguments):
        self.published = _FORKING.RawValue("q")
        self._process = _FORKING.Process(target=_serve, args=(*arguments, self.published), daemon=True)
        self._process.start()

    def poll(self):
        return self._process.exitcode

    returncode = property(poll)

    def wait(self, timeout=None):
        self._process.join(timeout)
        if self.returncode is None:
            raise subprocess.TimeoutExpired("a worker", timeout)
        return self.returncode

    def send_signal(self, number):
        os.kill(self._process.pid, number)

    def terminate(self):
        self._process.terminate()

    def kill(self):
        self._process.kill()


def _serve(arguments, environment, log, step_file, published):
    with log.open("ab") as file:
        for stream in (1, 2):
            os.dup2(file.fileno(), stream)
    os.environ.update(environment)
    sys.argv[1:] = arguments
    armed = []
    signal.signal(signal.SIGUSR1, lambda *_: armed.append(step_file.read_text()))
    _rig(armed)
    _rig_model(armed)
    _count_predictions(published)
    main()


def _count_predictions(published):
    from semastream.pipeline.publisher import Publisher

    count = Publisher.count

    def counted(self, outgoing):
        count(self, outgoing)
        published.value += sum(len(result.values) for result in outgoing.results if not result.scored)

    Publisher.count = counted


def _rig_model(armed):
    from semastream_models.runtime import Engine

    apply = Engine.apply

    def failing(self, *arguments):
        applied = apply(self, *arguments)
        if MODEL_FAILS in armed and self.spec.kind in ("poisson", "logistic"):
            raise ArithmeticError("as the harness has asked")
        return applied

    Engine.apply = failing


def _rig(armed):
    from semastream.kafka.transactions import Transactions

    producers, create = {}, Transactions.__init__

    def remember_producer(self, *arguments, **options):
        create(self, *arguments, **options)
        producers[weakref.ref(self)] = threading.current_thread().name

    def fatal(step, thread, method):
        def run(*arguments, **options):
            result = method(*arguments, **options)
            if step in armed and threading.current_thread().name.startswith(thread):
                for reference, owner in list(producers.items()):
                    if owner == thread and (transactions := reference()):
                        with suppress(IndexError):  # it has been closed
                            transactions.producer.flush(5)  # so that the broker has what must now be aborted
                os.kill(os.getpid(), signal.SIGKILL)
            return result

        return run

    Transactions.__init__ = remember_producer
    for step, (thread, where) in STEPS.items():
        path, name = where.rsplit(".", 1)
        owner = pkgutil.resolve_name(f"semastream.{path}")
        setattr(owner, name, fatal(step, thread, getattr(owner, name)))
