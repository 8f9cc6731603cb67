"""Apache Kafka from its Maven jars."""

import fcntl
import hashlib
import shutil
import subprocess
from pathlib import Path

from confluent_kafka import KafkaException
from confluent_kafka.admin import AdminClient

from tests.servers.process import Process, Unavailable, free_port

VERSION = "4.1.1"
_POM = Path(__file__).with_name("pom.xml")
# Those of Kafka's own start script.
_JVM_OPTIONS = (
    *("-Xmx1g", "-Xms1g", "-XX:+UseG1GC", "-XX:MaxGCPauseMillis=20", "-XX:InitiatingHeapOccupancyPercent=35"),
    *("-XX:+ExplicitGCInvokesConcurrent", "-XX:MaxInlineLevel=15"),
)
_LIGHT_JVM_OPTIONS = ("-Xmx512m", "-Xmn64m", "-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1")
_LOGGING = {"defaultLogLevel": "warn", "showDateTime": "true", "dateTimeFormat": "HH:mm:ss.SSS"}
_CLUSTER_ID = "c2VtYXN0cmVhbS10ZXN0cw"

# One node, and quick to notice a dead client.
SETTINGS = {
    "node.id": 1,
    "process.roles": "broker,controller",
    "controller.listener.names": "CONTROLLER",
    "inter.broker.listener.name": "PLAINTEXT",
    "offsets.topic.replication.factor": 1,
    "offsets.topic.num.partitions": 2,
    "transaction.state.log.replication.factor": 1,
    "transaction.state.log.min.isr": 1,
    "transaction.state.log.num.partitions": 2,
    "transaction.abort.timed.out.transaction.cleanup.interval.ms": 500,
    "group.initial.rebalance.delay.ms": 0,
    "group.min.session.timeout.ms": 1000,
    "auto.create.topics.enable": "false",
}
_LIGHT_SETTINGS = {"log.cleaner.dedupe.buffer.size": 4_000_000, "num.network.threads": 2, "num.io.threads": 4}


def has_java():
    return bool(shutil.which("java") and shutil.which("mvn"))


def java(main, *arguments, light=False, version=VERSION):
    """The command that runs one of Kafka's classes. The jars are fetched the first time."""
    if not has_java():
        raise Unavailable("to run real Kafka, install Docker, or Java 17 and Maven")
    jars = _POM.parents[2] / ".cache" / f"kafka-{version}-{hashlib.sha256(_POM.read_bytes()).hexdigest()[:12]}"
    with _POM.open() as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)  # against other processes that run tests
        if not jars.exists():
            partial = jars.with_suffix(".partial")
            fetch = ["mvn", "-q", "-B", "-f", _POM, "dependency:copy-dependencies", "-DincludeScope=runtime"]
            subprocess.run([*fetch, f"-Dkafka.version={version}", f"-DoutputDirectory={partial}"], check=True)
            partial.rename(jars)
    logging = [f"-Dorg.slf4j.simpleLogger.{key}={value}" for key, value in _LOGGING.items()]
    return ["java", *(_LIGHT_JVM_OPTIONS if light else _JVM_OPTIONS), *logging, "-cp", f"{jars}/*", main, *arguments]


def answers(address):
    try:
        return bool(AdminClient({"bootstrap.servers": address, "log_level": 0}).list_topics(timeout=1).brokers)
    except KafkaException:
        return False


class Kafka(Process):
    """One node that is both broker and controller. A `light` one starts sooner and takes less, but is slower."""

    def __init__(self, folder, port=None, listeners=None, settings=None, *, light=False, version=VERSION):
        """`listeners` gives the ports of further listeners, by security protocol. A setting of None is left out."""
        ports = {"PLAINTEXT": port or free_port(), **(listeners or {})}
        self.address, controller = f"127.0.0.1:{ports['PLAINTEXT']}", f"127.0.0.1:{free_port()}"
        public = ",".join(f"{protocol}://127.0.0.1:{number}" for protocol, number in ports.items())
        settings = SETTINGS | {
            "listeners": f"{public},CONTROLLER://{controller}",
            "advertised.listeners": public,
            "listener.security.protocol.map": ",".join(["CONTROLLER:PLAINTEXT", *(f"{each}:{each}" for each in ports)]),
            "controller.quorum.voters": f"1@{controller}",
            "log.dirs": folder / "kafka-data",
            # A broker that was killed may register again only when its old session has run out.
            "broker.session.timeout.ms": 3000,
            "broker.heartbeat.interval.ms": 500,
            **(_LIGHT_SETTINGS if light else {}),
            **(settings or {}),
        }
        properties = folder / "kafka.properties"
        properties.write_text("".join(f"{key}={value}\n" for key, value in settings.items() if value is not None))
        formatting = java(
            "kafka.tools.StorageTool", "format", "-t", _CLUSTER_ID, "-c", properties, light=True, version=version
        )
        subprocess.run(formatting, check=True, capture_output=True)
        super().__init__(java("kafka.Kafka", properties, light=light, version=version), folder / "kafka.log")

    def answers(self):
        return answers(self.address)
