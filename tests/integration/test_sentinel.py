"""Workers on Kafka 3.9, with their state in Valkey under Sentinel."""

import signal

import pytest

from semastream_models import Learner
from tests.conftest import required
from tests.release.comparing import assert_kept, only
from tests.servers.brokers import Brokers
from tests.servers.deployment import Deployment
from tests.servers.kafka import Kafka
from tests.servers.process import wait_for
from tests.servers.redis import Replicated
from tests.service.samples import LINEAR, assert_each_once
from tests.service.test_changes import traffic


def kill_the_primary(valkey, await_snapshot):
    """It has taken writes that its replica never gets."""
    old = valkey.primary
    (replica,) = set(valkey.nodes) - {old}
    replica.process.send_signal(signal.SIGSTOP)
    old.client.client_kill_filter(_type="replica")
    await_snapshot()
    old.kill()
    replica.process.send_signal(signal.SIGCONT)
    wait_for(lambda: replica.client.info("replication")["role"] == "master", "the failover")
    wait_for(lambda: valkey.sentinel.client.sentinel_master("main")["port"] == replica.port, "the sentinel to say so")
    old.start()
    wait_for(lambda: old.client.info("replication").get("master_link_status") == "up", "the old primary to follow")


def switch_over(valkey):
    """For a while, both nodes take writes."""
    old = valkey.primary
    valkey.await_replica()
    valkey.sentinel.client.execute_command("SENTINEL", "FAILOVER", "main")
    wait_for(lambda: old.client.info("replication")["role"] == "slave", "the old primary to step down")


@pytest.mark.timeout(900)
def test_a_failover_loses_nothing(tmp_path):
    with required():
        kafka = Kafka(tmp_path, light=True, version="3.9.1")
    state = {"snapshot_interval": 0.2, "cache_size": 20}
    with (
        kafka,
        Replicated(tmp_path) as valkey,
        Deployment(tmp_path, Brokers(kafka.address, valkey.url), {"m": LINEAR}, state=state) as deployment,
    ):

        def await_snapshot():
            def stored():
                return valkey.primary.client.hget(f"{deployment.name}:{{{deployment.name}:0}}:m", b"\xfftoken")

            before = stored()
            wait_for(lambda: stored() != before, lambda: f"a snapshot:\n{deployment.logs()}", 120)

        deployment.run("check")
        workers = [deployment.serve(), deployment.serve()]
        with traffic(deployment) as sent:
            await_snapshot()
            assert workers[0].get("/models/m")[0] == 200
            kill_the_primary(valkey, await_snapshot)
            await_snapshot()
            switch_over(valkey)
            await_snapshot()
        assert_each_once(deployment.predictions(), sent, "m")
        assert workers[0].get("/models/m/individuals/7")[0] == 200
        assert [worker.stop() for worker in workers] == [0, 0]

        (learner := Learner(**LINEAR)).learn(sent)
        expected = only(["n", "individuals", "fixed", "phi", "sigma2"], learner.refit("ml"))
        assert_kept(expected, deployment.summary("--refit", "ml")["models"]["m"], 1e-4)
