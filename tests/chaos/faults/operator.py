"""What an operator or a producer does to a running deployment."""

import signal
import time

from confluent_kafka import KafkaException

from tests.chaos.fleet import PATIENCE
from tests.servers.process import wait_for


class OperatorFaults:
    def __init__(self, fleet, load, history):
        self.fleet, self.deployment, self.load, self.history = fleet, fleet.deployment, load, history

    def menu(self):
        return {"input topic recreated": self.recreate_input, "backup restored": self.restore, "a burst": self.burst}

    def burst(self):
        """A gateway sends its next events in the wrong unit."""
        self.load.burst = 150
        wait_for(lambda: not self.load.burst, "the burst to end", PATIENCE)

    def recreate_input(self):
        """The worker is frozen until the new topic has events, as it would be by a long pause, or it is not."""
        deployment, (worker,) = self.deployment, self.fleet.workers
        with self.load.paused():
            deployment.drain(PATIENCE)
            self.history.close_input(deployment)
            if self.fleet.random.random() < 0.5:
                worker.process.send_signal(signal.SIGSTOP)
            partitions = deployment.admin.list_topics(deployment.input, 30).topics[deployment.input].partitions
            deployment.admin.delete_topics([deployment.input])[deployment.input].result()
            wait_for(
                lambda: self._create_input(len(partitions), len(partitions[0].replicas)),
                "the input topic to be created again",
            )
        time.sleep(1)
        worker.process.send_signal(signal.SIGCONT)

    def _create_input(self, partitions, replicas):
        try:
            self.deployment.create_topic(self.deployment.input, partitions, replicas)
        except KafkaException:
            return False
        return True

    def restore(self):
        """The backup is taken beside the worker, which then goes on for a while."""
        backup = self.deployment.path.with_suffix(".backup")
        self.deployment.run("backup", backup)
        self.fleet.linger()
        self.fleet.scale_to(0)
        wait_for(lambda: not self.deployment.run("restore", backup, "--yes", check=False).returncode, "the restore")
        self.fleet.add()
