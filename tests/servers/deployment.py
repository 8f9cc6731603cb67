"""A deployment under a name of its own, driven from outside as its users would drive it."""

import json
import os
import subprocess
import sys
import time
import urllib.error
import urllib.request
import uuid
from contextlib import closing, contextmanager
from pathlib import Path

import tomli_w
from confluent_kafka import OFFSET_BEGINNING, Consumer, KafkaError, Producer, TopicPartition
from confluent_kafka.admin import AdminClient, NewTopic
from prometheus_client.parser import text_string_to_metric_families

from semastream.config import validate
from tests.servers.process import Process, free_port, wait_for

SEMASTREAM = [sys.executable, "-m", "semastream"]
QUICK = {
    "session.timeout.ms": 3000,
    "heartbeat.interval.ms": 300,
    "transaction.timeout.ms": 4000,
    "max.poll.interval.ms": 15_000,
}
"""Client settings with which a dead worker is noticed in seconds."""

_ROOT = Path(__file__).parents[2]
_direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def semastream(*arguments, check=True, **options):
    done = subprocess.run([*SEMASTREAM, *map(str, arguments)], capture_output=True, text=True, check=False, **options)
    assert "Traceback" not in done.stderr, done.stderr
    assert not check or done.returncode == 0, done.stderr
    return done


def fetch(url, data=None, headers=None):
    """The status and body of an HTTP request. The status is zero if nothing answers."""
    try:
        with _direct.open(urllib.request.Request(url, data, headers or {}), timeout=15) as response:
            return response.status, response.read().decode()
    except urllib.error.HTTPError as error:
        return error.code, error.read().decode()
    except OSError:
        return 0, ""


class Worker(Process):
    def __init__(self, config, launcher=SEMASTREAM, environment=None):
        self.port = free_port()
        environment = {**os.environ, "SEMASTREAM_HTTP__PORT": str(self.port), **(environment or {})}
        super().__init__(
            [*launcher, "serve", "-c", config], config.with_name(f"worker-{self.port}.log"), env=environment, cwd=_ROOT
        )

    def get(self, path, data=None, headers=None):
        return fetch(f"http://127.0.0.1:{self.port}{path}", data, headers)

    def answers(self):
        return self.get("/readyz")[0] == 200

    def metric(self, name, **labels):
        """The sum of a metric's samples that have these labels."""
        families = text_string_to_metric_families(self.get("/metrics")[1])
        samples = [sample for family in families for sample in family.samples if sample.name == name]
        return sum(sample.value for sample in samples if labels.items() <= sample.labels.items())

    def refusal(self):
        """Wait for the worker to give up, and return what it said."""
        assert self.process.wait(90) == 1, self.output
        assert "Traceback" not in self.output, self.output
        return self.output


class Deployment:
    def __init__(self, folder, brokers, models, name=None, **sections):
        self.name = name or f"t{uuid.uuid4().hex[:10]}"
        self.path, self.workers = folder / f"{self.name}.toml", []
        self.input, self.output, self.dead = (f"{self.name}.{suffix}" for suffix in ("in", "out", "dead"))
        self.client = {"bootstrap.servers": brokers.kafka, "log_level": 0}
        self.admin = AdminClient(self.client)
        topics = {"input_topic": self.input, "output_topic": self.output, "dead_letter_topic": self.dead}
        self.settings = {
            "name": self.name,
            "kafka": {"bootstrap_servers": brokers.kafka, **topics},
            "redis": {"url": brokers.redis},
        }
        self.configure(models=models, **sections)

    def configure(self, **sections):
        """Change settings within sections, and write the config file. A setting of None is removed."""
        for name, section in sections.items():
            merged = self.settings.get(name, {}) | section
            self.settings[name] = {key: value for key, value in merged.items() if value is not None}
        self.path.write_text(tomli_w.dumps(self.settings), encoding="utf-8")
        self.config = validate(self.settings)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for worker in self.workers:
            worker.kill()

    def launch(self, **options):
        self.workers.append(Worker(self.path, **options).launch())
        return self.workers[-1]

    def serve(self, **options):
        return self.launch(**options).await_ready()

    def run(self, command, *arguments, **options):
        return semastream(command, *arguments, "-c", self.path, **options)

    def summary(self, *arguments):
        return json.loads(self.run("summary", "--json", *arguments).stdout)

    def create_topic(self, topic, partitions, replicas=1, **settings):
        self.admin.create_topics([NewTopic(topic, partitions, replicas, config=settings)])[topic].result()
        wait_for(lambda: topic in self.admin.list_topics(timeout=10).topics, f"the topic {topic}")

    def produce(self, events, key=None, **options):
        """Produce events: dicts as JSON, and anything else as it is. `key` names the field to key them by."""
        producer = Producer(self.client | {"enable.idempotence": True, "message.max.bytes": 4_000_000})
        for count, event in enumerate(events, start=1):
            value = json.dumps(event).encode() if isinstance(event, dict) else event
            producer.produce(self.input, value, str(event[key]) if key else None, **options)
            if count % 50_000 == 0:
                producer.flush()
        assert producer.flush(60) == 0

    def consumer(self, topic, **settings):
        """A plain read_committed consumer at the start of a topic."""
        own = {"group.id": "reader", "enable.auto.commit": False, "fetch.queue.backoff.ms": 5, "fetch.wait.max.ms": 50}
        consumer = Consumer(self.client | own | {"isolation.level": "read_committed"} | settings)
        partitions = consumer.list_topics(topic, timeout=30).topics[topic].partitions
        consumer.assign([TopicPartition(topic, partition, OFFSET_BEGINNING) for partition in partitions])
        return consumer

    def read(self, topic):
        """Every message that is committed now."""
        with closing(self.consumer(topic, **{"enable.partition.eof": True})) as consumer:
            unfinished, deadline = {each.partition for each in consumer.assignment()}, time.monotonic() + 280
            while unfinished:
                assert time.monotonic() < deadline, f"{topic} did not end"
                for message in consumer.consume(10_000, 0.05):
                    if message.error() is None:
                        yield message
                    elif message.error().code() == KafkaError._PARTITION_EOF:
                        unfinished.discard(message.partition())

    def drain(self, timeout=120.0):
        """Wait until both stages have committed all that there is."""
        wait_for(lambda: self._through(self.name, self.input), lambda: f"the router:\n{self.logs()}", timeout)
        wait_for(
            lambda: self._through(self.config.updater_group, self.config.shard_topic),
            lambda: f"the updater:\n{self.logs()}",
            timeout,
        )

    def _through(self, group, topic):
        with self._inspector(group, topic) as (consumer, partitions):
            ends = [consumer.get_watermark_offsets(partition, timeout=30)[1] for partition in partitions]
            return all(
                max(each.offset, 0) >= end
                for each, end in zip(consumer.committed(partitions, timeout=30), ends, strict=True)
            )

    def committed_offsets(self, group, topic):
        with self._inspector(group, topic) as (consumer, partitions):
            return {each.partition: max(each.offset, 0) for each in consumer.committed(partitions, timeout=30)}

    def end_offsets(self, topic):
        with self._inspector("reader", topic) as (consumer, partitions):
            return {each.partition: consumer.get_watermark_offsets(each, timeout=30)[1] for each in partitions}

    @contextmanager
    def _inspector(self, group, topic):
        with closing(Consumer(self.client | {"group.id": group, "isolation.level": "read_uncommitted"})) as consumer:
            numbers = consumer.list_topics(topic, timeout=30).topics[topic].partitions
            yield consumer, [TopicPartition(topic, number) for number in numbers]

    def predictions(self):
        """All the predictions, once the workers are through."""
        self.drain()
        return [json.loads(message.value()) for message in self.read(self.output)]

    def dead_letters(self):
        """Each dead letter's value and headers."""
        return [(each.value(), {key: value.decode() for key, value in each.headers()}) for each in self.read(self.dead)]

    def expire(self, topic):
        """Delete all that a topic holds, as retention would."""
        partitions = self.admin.list_topics(topic, timeout=10).topics[topic].partitions
        for future in self.admin.delete_records([TopicPartition(topic, number, -1) for number in partitions]).values():
            future.result()

    def logs(self):
        return "\n".join(f"--- {worker.log.name}\n{worker.output[-1500:]}" for worker in self.workers[-4:])
