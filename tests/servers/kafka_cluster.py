"""Three Kafka brokers with replication 3, a minimum ISR of 2, and Kafka's own timeouts."""

from contextlib import ExitStack, suppress

from confluent_kafka import ElectionType, KafkaException
from confluent_kafka.admin import AdminClient

from tests.servers.kafka import Kafka
from tests.servers.process import free_port, wait_for
from tests.servers.proxy import Proxy

_REPLICATED = {
    "default.replication.factor": 3,
    "min.insync.replicas": 2,
    "offsets.topic.replication.factor": 3,
    "transaction.state.log.replication.factor": 3,
    "transaction.state.log.min.isr": 2,
}
_DEFAULT_TIMEOUTS = dict.fromkeys(
    [
        *("broker.session.timeout.ms", "broker.heartbeat.interval.ms"),
        *("group.initial.rebalance.delay.ms", "group.min.session.timeout.ms"),
        "transaction.abort.timed.out.transaction.cleanup.interval.ms",
    ]
)


class KafkaCluster:
    """Clients that start from `address` reach the brokers directly, and those from `proxied` through `proxies`."""

    def __init__(self, folder, settings=None):
        ports = {node: {name: free_port() for name in ("PLAINTEXT", "PROXIED", "CONTROLLER")} for node in (1, 2, 3)}
        self.proxies = {node: Proxy(own["PROXIED"]) for node, own in ports.items()}
        shared = {
            "controller.quorum.voters": ",".join(f"{node}@127.0.0.1:{ports[node]['CONTROLLER']}" for node in ports),
            "listener.security.protocol.map": "PLAINTEXT:PLAINTEXT,PROXIED:PLAINTEXT,CONTROLLER:PLAINTEXT",
            **_REPLICATED,
            **_DEFAULT_TIMEOUTS,
            **(settings or {}),
        }
        self.brokers = {}
        for node, own in ports.items():
            (home := folder / f"broker-{node}").mkdir()
            advertised = {"PLAINTEXT": own["PLAINTEXT"], "PROXIED": self.proxies[node].port}
            identity = {"node.id": node, "listeners": _listeners(own), "advertised.listeners": _listeners(advertised)}
            self.brokers[node] = Kafka(home, own["PLAINTEXT"], settings=shared | identity, light=True)
        self.address = ",".join(broker.address for broker in self.brokers.values())
        self.proxied = ",".join(f"127.0.0.1:{proxy.port}" for proxy in self.proxies.values())

    def __enter__(self):
        with ExitStack() as stack:
            for node, broker in self.brokers.items():
                stack.enter_context(self.proxies[node])
                stack.callback(broker.kill)
                broker.launch()
            self.await_healthy()
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_):
        self._stack.close()

    def _admin(self):
        """A new client each time: one that has seen brokers die can keep stale metadata."""
        running = ",".join(broker.address for broker in self.brokers.values() if broker.running)
        return AdminClient({"bootstrap.servers": running, "log_level": 0})

    def await_healthy(self):
        """Wait until all three brokers are listed, and every replica is in sync."""
        for broker in self.brokers.values():
            broker.await_ready()
        admin = self._admin()

        def healthy():
            try:
                cluster = admin.list_topics(timeout=5)
            except KafkaException:
                return False
            partitions = [each for topic in cluster.topics.values() for each in topic.partitions.values()]
            return len(cluster.brokers) == 3 and all(len(each.isrs) == len(each.replicas) for each in partitions)

        wait_for(healthy, "every replica to be in sync", 180)

    def leader(self, topic, partition=0):
        return self._admin().list_topics(topic, timeout=30).topics[topic].partitions[partition].leader

    def coordinator(self, group):
        admin = self._admin()

        def found():
            with suppress(KafkaException):
                return admin.describe_consumer_groups([group], request_timeout=10)[group].result().coordinator.id

        return wait_for(found, f"the coordinator of {group}")

    def elect_preferred_leaders(self):
        """Give a broker that has come back its partitions again, as Kafka does by itself every five minutes."""
        admin = self._admin()
        admin.elect_leaders(ElectionType.PREFERRED).result()


def _listeners(ports):
    return ",".join(f"{name}://127.0.0.1:{port}" for name, port in ports.items())
