"""Faults of the workers themselves."""

import signal
from functools import partial

from tests.chaos.victim import MODEL_FAILS, STEPS


class WorkerFaults:
    def __init__(self, fleet):
        self.fleet = fleet

    def menu(self):
        kills = {f"kill -9 after: {step}": partial(self.kill_after, step) for step in STEPS}
        return kills | {
            "worker frozen and thawed": self.freeze,
            "a model fails": self.fail_model,
            "scale 1, 3, 1": self.scale,
            "full producer queue": self.fill_queue,
        }

    def kill_after(self, step):
        self.fleet.kill(self.fleet.workers[0], step)
        self.fleet.add()

    def fail_model(self):
        """The other models go on. The next worker does not have the fault, and catches up."""
        fleet, (worker,) = self.fleet, self.fleet.workers
        worker.arm(MODEL_FAILS)
        fleet.await_each(lambda each: each.metric("semastream_model_set_aside"))
        fleet.await_progress()
        if fleet.random.random() < 0.5:
            fleet.retire(worker, replace=True)
        else:
            self.kill_after("updater committed")

    def freeze(self):
        """The sleeper wakes while another worker has its shards, and still believes them its own."""
        fleet = self.fleet
        sleeper = fleet.workers.pop()
        sleeper.process.send_signal(signal.SIGSTOP)
        replacement = fleet.add()
        fleet.await_progress()
        fleet.linger()
        sleeper.process.send_signal(signal.SIGCONT)
        fleet.workers.append(sleeper)
        fleet.await_progress()
        fleet.retire(replacement)

    def scale(self):
        self.fleet.scale_to(3)
        self.fleet.await_progress()
        self.fleet.linger()
        self.fleet.scale_to(1)

    def fill_queue(self):
        """A worker whose queue holds twenty messages, and so is full in every step, takes over for a while."""
        fleet = self.fleet
        fleet.scale_to(0)
        cramped = fleet.add(SEMASTREAM_KAFKA__CLIENT__QUEUE_BUFFERING_MAX_MESSAGES="20")
        fleet.await_progress()
        fleet.linger()
        fleet.retire(cramped, replace=True)
