"""Faults of Redis, as a single node and as a Cluster."""

import threading

from tests.chaos.fleet import PATIENCE
from tests.servers.process import wait_for
from tests.servers.proxy import Proxy


class LossyProxy(Proxy):
    def __init__(self, target_port):
        super().__init__(target_port)
        self.url = f"redis://127.0.0.1:{self.port}/0"
        self.armed = threading.Event()
        """Set it, and the next snapshot takes effect but is never answered. That clears it."""

    def relay(self, client, server):
        doomed = False
        for source, data in self.traffic(client, server):
            if source is client:
                doomed = doomed or (self.armed.is_set() and data.endswith(b"\r\nEXEC\r\n"))
                server.sendall(data)
            elif not doomed:
                client.sendall(data)
            elif b"*" in data:
                # A transaction's commands are each acknowledged. Its own reply is the array that follows them.
                self.armed.clear()
                return


class RedisNodeFaults:
    def __init__(self, fleet, redis, proxy):
        self.fleet, self.redis, self.proxy = fleet, redis, proxy

    def menu(self):
        return {
            "Redis down": self.stop,
            "Redis out of memory": self.exhaust,
            "Redis rolled back": self.roll_back,
            "Redis wiped": self.wipe,
            "Redis scripts flushed": self.redis.client.script_flush,
            "Redis reply lost": self.lose_reply,
            "Redis connections cut": self.proxy.cut,
            "Redis connections delayed": self.delay,
        }

    def stop(self):
        self.redis.client.shutdown(save=True)
        self.redis.process.wait(30)
        self.fleet.await_unready()
        self.redis.start()

    def exhaust(self):
        self.redis.client.config_set("maxmemory", 1)
        self.fleet.await_unready()
        self.fleet.linger()
        self.redis.client.config_set("maxmemory", 0)

    def roll_back(self):
        client = self.redis.client
        client.save()
        wait_for(lambda: client.info("persistence")["rdb_changes_since_last_save"] > 1000, "a snapshot", PATIENCE)
        self.fleet.linger()
        self.redis.kill()
        self.redis.start()

    def wipe(self):
        self.redis.client.flushall()
        self.fleet.linger(2)

    def lose_reply(self):
        self.proxy.armed.set()
        wait_for(lambda: not self.proxy.armed.is_set(), "a snapshot", PATIENCE)

    def delay(self):
        """Sometimes for longer than `redis.timeout`, so that a write lands after its writer has given up on it."""
        self.proxy.delay = self.fleet.random.choice([0.1, 2.5])
        self.fleet.linger(3)
        self.proxy.delay = 0


class RedisClusterFaults:
    def __init__(self, fleet, cluster):
        self.fleet, self.cluster = fleet, cluster

    def menu(self):
        return {"Cluster failover": self.fail_over, "Cluster slot migration": self.migrate}

    def _some_key(self):
        deployment = self.fleet.deployment
        shard = self.fleet.random.randrange(deployment.config.state.shards)
        return f"{deployment.name}:{{{deployment.name}:{shard}}}:linear"

    def fail_over(self):
        primary = self.cluster.holder(self._some_key())
        primary.kill()
        wait_for(lambda: len(self.cluster.primaries()) == 3, "a replica to take over", PATIENCE)
        primary.start()
        self.cluster.await_healthy()

    def migrate(self):
        self.cluster.migrate(self._some_key(), lambda: self.fleet.linger(0.5))
