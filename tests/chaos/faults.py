"""The faults. Each returns when it has been lifted; the workers must then resume by themselves."""

import signal
import sys
import time
from functools import partial

from tests.chaos.victim import STEPS
from tests.servers.deployment import QUICK
from tests.servers.process import wait_for

_SESSION = QUICK["session.timeout.ms"] / 1000


class Faults:
    def __init__(self, deployment, random, kafka):
        self.deployment, self.random, self.kafka = deployment, random, kafka
        self._step_file = deployment.path.with_suffix(".step")
        self.workers = []
        self.add_worker()

    def menu(self):
        kills = {f"kill -9 after: {step}": partial(self.kill_after, step) for step in STEPS}
        return kills | {
            "worker frozen and thawed": self.freeze,
            "scale 1, 3, 1": self.scale,
            "broker restart": self.restart_broker,
            "full producer queue": self.fill_queue,
        }

    def add_worker(self, **environment):
        environment["CRASH_STEP_FILE"] = str(self._step_file)
        # Every other worker has batches so small that they are always full, and so commits in the background.
        if len(self.deployment.workers) % 2:
            environment["SEMASTREAM_KAFKA__BATCH_SIZE"] = "400"
        self.workers.append(
            self.deployment.launch(launcher=[sys.executable, "-m", "tests.chaos.victim"], environment=environment)
        )
        return self.workers[-1]

    def retire(self, worker):
        self.workers.remove(worker)
        assert worker.stop() == 0, worker.output

    def await_progress(self):
        """Wait until every worker is ready and publishing."""
        for worker in self.workers:
            worker.await_ready()
            published = partial(worker.metric, "semastream_predictions_total")
            before = published()
            wait_for(lambda now=published, before=before: now() > before, self.deployment.logs, 90)

    def await_unready(self):
        for worker in self.workers:
            wait_for(lambda worker=worker: worker.get("/readyz")[0] == 503, self.deployment.logs)

    def linger(self):
        time.sleep(self.random.uniform(0.2, 1.5))

    def kill_after(self, step):
        victim = self.workers.pop()
        self._step_file.write_text(step)
        victim.process.send_signal(signal.SIGUSR1)
        assert victim.process.wait(60) == -signal.SIGKILL, victim.output
        self.add_worker()

    def freeze(self):
        """The sleeper wakes while another worker has its shards, and still believes them its own."""
        sleeper = self.workers.pop()
        sleeper.process.send_signal(signal.SIGSTOP)
        time.sleep(_SESSION)
        stand_in = self.add_worker()
        self.await_progress()
        self.linger()
        sleeper.process.send_signal(signal.SIGCONT)
        self.workers.append(sleeper)
        self.await_progress()
        self.retire(stand_in)

    def scale(self):
        self.add_worker()
        self.add_worker()
        self.await_progress()
        self.linger()
        for worker in self.random.sample(self.workers, 2):
            self.retire(worker)

    def restart_broker(self):
        self.random.choice([self.kafka.stop, self.kafka.kill])()
        self.await_unready()
        self.kafka.start()

    def fill_queue(self):
        """A worker whose queue holds twenty messages, and so is full in every step, takes over for a while."""
        self.retire(self.workers[0])
        cramped = self.add_worker(SEMASTREAM_KAFKA__CLIENT__QUEUE_BUFFERING_MAX_MESSAGES="20")
        self.await_progress()
        self.linger()
        self.add_worker()
        self.retire(cramped)


class SingleNodeFaults(Faults):
    def __init__(self, deployment, random, kafka, redis, proxy):
        super().__init__(deployment, random, kafka)
        self.redis, self.proxy = redis, proxy

    def menu(self):
        return super().menu() | {
            "Redis down": self.stop_redis,
            "Redis out of memory": self.exhaust_redis,
            "Redis rolled back": self.roll_back,
            "Redis scripts flushed": self.redis.client.script_flush,
            "Redis reply lost": self.lose_reply,
        }

    def stop_redis(self):
        self.redis.client.shutdown(save=True)
        self.redis.process.wait(30)
        self.await_unready()
        self.redis.start()

    def exhaust_redis(self):
        self.redis.client.config_set("maxmemory", 1)
        self.await_unready()
        self.linger()
        self.redis.client.config_set("maxmemory", 0)

    def roll_back(self):
        self.redis.client.save()
        wait_for(lambda: self.redis.client.info("persistence")["rdb_changes_since_last_save"] > 1000, "a snapshot")
        self.linger()
        self.redis.kill()
        self.redis.start()

    def lose_reply(self):
        self.proxy.armed.set()
        wait_for(lambda: not self.proxy.armed.is_set(), "a snapshot")


class ClusterFaults(Faults):
    def __init__(self, deployment, random, kafka, cluster):
        super().__init__(deployment, random, kafka)
        self.cluster = cluster

    def menu(self):
        shared = {
            name: fault
            for name, fault in super().menu().items()
            if name.startswith(("scale", "worker", "kill -9 after: snap"))
        }
        return {"Cluster failover": self.fail_over, "Cluster slot migration": self.migrate, **shared}

    def _some_key(self):
        name = self.deployment.name
        return f"{name}:{{{name}:{self.random.randrange(self.deployment.config.state.shards)}}}:linear"

    def fail_over(self):
        primary = self.cluster.holder(self._some_key())
        primary.kill()
        wait_for(lambda: len(self.cluster.primaries()) == 3, "a replica to take over")
        primary.start()
        self.cluster.await_healthy()

    def migrate(self):
        self.cluster.migrate(self._some_key(), self.linger)
