"""A deployment on the real servers whose workers and commands run in the test's own process.

That spares each of them the interpreter's start, which is most of what a short test costs. Its workers cannot be
killed, and each one's output holds the log of all.
"""

import gc
import io
import logging
import sys
import threading
from contextlib import ExitStack, redirect_stderr, redirect_stdout
from subprocess import CompletedProcess
from unittest.mock import patch

import pytest

from semastream.cli import app
from semastream.errors import FatalError, RetriableError
from semastream.worker.worker import Worker
from tests.servers.deployment import Deployment
from tests.servers.process import wait_for


class ThreadWorker:
    def __init__(self, config):
        self._log, self._config, self.worker = io.StringIO(), config, None
        self._handler, self._code = logging.StreamHandler(self._log), None
        logging.getLogger("semastream").addHandler(self._handler)
        logging.getLogger("semastream").setLevel(logging.INFO)
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._thread.start()

    def _serve(self):
        try:
            self.worker = worker = Worker(self._config)
            worker.prepare()
            worker.start()
            while not (self._stopping.is_set() or worker.ended.wait(0.02)):
                pass
            worker.stop()
            self._code = 0
        except (FatalError, RetriableError) as error:
            self._log.write(f"error: {error}\n")
            self._code = 1

    @property
    def output(self):
        return self._log.getvalue()

    @property
    def running(self):
        return self._thread.is_alive()

    def answers(self):
        return self.worker is not None and self.worker.ready

    def await_ready(self):
        wait_for(lambda: self.answers() or not self.running, lambda: f"the worker:\n{self.output}", 120)
        assert self.running, self.output
        return self

    def metric(self, name, **labels):
        samples = [sample for family in self.worker.metrics.registry.collect() for sample in family.samples]
        return sum(each.value for each in samples if each.name == name and labels.items() <= each.labels.items())

    def refusal(self):
        self._thread.join(90)
        assert self._code == 1, self.output
        return self.output

    def stop(self):
        self._stopping.set()
        self._thread.join(60)
        logging.getLogger("semastream").removeHandler(self._handler)
        return self._code

    kill = stop


class InProcess(Deployment):
    def launch(self):
        self.workers.append(ThreadWorker(self.config))
        return self.workers[-1]

    def run(self, command, *arguments, check=True, input=""):
        argv, out, err = (
            ["semastream", command, *map(str, arguments), "-c", str(self.path)],
            io.StringIO(),
            io.StringIO(),
        )
        with (
            patch.multiple(sys, argv=argv, stdin=io.StringIO(input), excepthook=sys.excepthook),
            redirect_stdout(out),
            redirect_stderr(err),
            pytest.raises(SystemExit) as exit,
        ):
            app.run()
        assert not (check and exit.value.code), err.getvalue()
        return CompletedProcess(argv, exit.value.code or 0, out.getvalue(), err.getvalue())

    def logs(self):
        return self.workers[0].output[-4000:]


@pytest.fixture
def deploy_here(tmp_path, brokers):
    """Like `deploy`, and with few partitions."""
    with ExitStack() as stack:
        gc.freeze()  # as `serve` does
        stack.callback(gc.unfreeze)

        def make(models, on=None, **sections):
            servers = brokers if on is None else brokers._replace(redis=on.url)
            deployment = stack.enter_context(InProcess(tmp_path, servers, models, state={"shards": 2}))
            deployment.configure(kafka={"partitions": 2, "client": {"heartbeat.interval.ms": 200}})
            deployment.configure(**sections)
            return deployment

        yield make
