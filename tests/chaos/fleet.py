"""The workers of a run."""

import time
from functools import partial

from tests.chaos.victim import Victim
from tests.servers.process import wait_for

PATIENCE = 180
"""Seconds after which the workers count as stalled."""


class Fleet:
    def __init__(self, deployment, random):
        self.deployment, self.random = deployment, random
        self.workers = []

    def launch(self, config=None, **environment):
        """Start a worker that is not expected to stay."""
        # Every other worker has batches so small that they are often full, and so commits in the background.
        if len(self.deployment.workers) % 2:
            environment["SEMASTREAM_KAFKA__BATCH_SIZE"] = "2000"
        self.deployment.workers.append(Victim(config or self.deployment.path, environment=environment).launch())
        return self.deployment.workers[-1]

    def add(self, config=None, **environment):
        self.workers.append(self.launch(config, **environment))
        return self.workers[-1]

    def retire(self, *workers, replace=False):
        """Stop workers cleanly. A replacement starts while they are stopping."""
        for worker in workers:
            self.workers.remove(worker)
            worker.process.terminate()
        if replace:
            self.add()
        for worker in workers:
            assert worker.process.wait(PATIENCE) == 0, worker.output

    def kill(self, worker, step):
        self.workers.remove(worker)
        worker.die_after(step)

    def scale_to(self, count):
        while len(self.workers) < count:
            self.add()
        self.retire(*self.random.sample(self.workers, len(self.workers) - count))

    def await_each(self, condition):
        """Wait until something holds for every worker. None of them may exit meanwhile."""

        def holds(worker):
            assert worker.running, f"a worker exited with {worker.process.returncode}:\n{worker.output[-3000:]}"
            return condition(worker)

        for worker in self.workers:
            wait_for(partial(holds, worker), self.deployment.logs, PATIENCE, pause=0.2)

    def await_progress(self):
        """Wait until every worker is ready and publishing."""
        self.await_each(Victim.answers)
        before = {worker: worker.published for worker in self.workers}
        self.await_each(lambda worker: worker.published > before[worker])

    def await_unready(self):
        self.await_each(lambda worker: worker.get("/readyz")[0] == 503)

    def linger(self, longest=0.8):
        time.sleep(self.random.uniform(0.1, longest))
