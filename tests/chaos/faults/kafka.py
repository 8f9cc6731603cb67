"""Faults of Kafka, as one broker and as three."""

import signal
import time
from contextlib import contextmanager


class OneBrokerFaults:
    def __init__(self, fleet, kafka):
        self.fleet, self.kafka = fleet, kafka

    def menu(self):
        return {"broker restart": self.restart}

    def restart(self):
        self.fleet.random.choice([self.kafka.stop, self.kafka.kill])()
        self.fleet.linger()
        self.kafka.start()


class ThreeBrokerFaults:
    def __init__(self, fleet, cluster):
        self.fleet, self.cluster, self.random = fleet, cluster, fleet.random

    def menu(self):
        return {
            "kill -9 of a shard's leader": lambda: self.restart(self._leader(), signal.SIGKILL),
            "kill -9 of a group's coordinator": lambda: self.restart(self._coordinator(), signal.SIGKILL),
            "a shard's leader shut down": lambda: self.restart(self._leader(), signal.SIGTERM),
            "a broker frozen and thawed": self.freeze,
            "connections to a shard's leader cut": lambda: self.cut([self._leader()]),
            "connections to a group's coordinator cut": lambda: self.cut([self._coordinator()]),
            "connections to all brokers cut": lambda: self.cut(self.cluster.brokers),
            "connections to a broker refused": self.refuse,
            "connections to a shard's leader delayed": lambda: self.delay([self._leader()]),
            "connections to all brokers delayed": lambda: self.delay(self.cluster.brokers),
        }

    def _leader(self):
        config = self.fleet.deployment.config
        return self.cluster.leader(config.shard_topic, self.random.randrange(config.state.shards))

    def _coordinator(self):
        config = self.fleet.deployment.config
        return self.cluster.coordinator(self.random.choice([config.name, config.updater_group]))

    def restart(self, node, signal_number):
        """The workers must go on with two brokers. Then the third comes back, and takes its partitions again."""
        broker = self.cluster.brokers[node]
        broker.process.send_signal(signal_number)
        broker.process.wait(120)
        time.sleep(1)
        self.fleet.await_progress()
        broker.start()
        self.cluster.await_healthy()
        self.cluster.elect_preferred_leaders()

    def freeze(self):
        """Sometimes for so long that the controller fences it."""
        process = self.cluster.brokers[self._leader()].process
        process.send_signal(signal.SIGSTOP)
        self.fleet.linger(14)
        process.send_signal(signal.SIGCONT)
        self.cluster.await_healthy()

    def cut(self, nodes):
        """With requests and replies under way, so that a client cannot know whether its request took effect."""
        with self._delayed(nodes, 0.05):
            self.fleet.linger()
            for node in nodes:
                self.cluster.proxies[node].cut()

    def refuse(self):
        proxy = self.cluster.proxies[self._leader()]
        proxy.refusing = True
        proxy.cut()
        self.fleet.linger(4)
        proxy.refusing = False

    def delay(self, nodes):
        with self._delayed(nodes, self.random.choice([0.05, 0.3, 1.5])):
            self.fleet.linger(4)

    @contextmanager
    def _delayed(self, nodes, seconds):
        for node in nodes:
            self.cluster.proxies[node].delay = seconds
        yield
        for node in nodes:
            self.cluster.proxies[node].delay = 0
