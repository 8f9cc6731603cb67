"""The router and the updater on topics and a store that are lists and dicts, with a clock that the test moves.

This is for their logic alone. Rebalances, fencing and timeouts are tested on real servers.
"""

import json
from collections import defaultdict
from concurrent.futures import Future

from confluent_kafka import Message, TopicPartition

from semastream.codec.catalogue import CatalogueEntries
from semastream.config import validate
from semastream.kafka.assignment import Assignment, advance
from semastream.kafka.stage import OutdatedError
from semastream.kafka.topics import TopicDescription
from semastream.metrics import Metrics
from semastream.pipeline.context import StageContext
from semastream.pipeline.router import Router
from semastream.pipeline.updater import Updater
from semastream.store.redis_store import ShardHeader, page_field
from semastream.worker.changes import expand, next_version

PARTITIONS = (0, 1)


class Broker:
    """Stands in for `Topics` and `Sender` too."""

    def __init__(self):
        self.logs, self.offsets, self.topic_id = defaultdict(list), defaultdict(dict), "first"

    def send(self, topic, value, key=None, partition=0, headers=None):
        log = self.logs[topic, partition]
        log.append(Message(topic, partition, len(log), key, value, headers, timestamp=(1, 0)))

    def finish(self, _=None):
        pass

    close = finish

    def describe(self, names, timeout=None):
        return {name: TopicDescription(self.topic_id, len(PARTITIONS), 1, 1) for name in names}

    def brokers(self):
        return {1}

    def watermarks(self, topic, partitions, stable=False):
        return {partition: (0, len(self.logs[topic, partition])) for partition in partitions}

    def group_offsets(self, group, topic, partitions):
        return {partition: each.offset for partition, each in self.offsets[topic].items()}

    def read(self, topic, next_offsets, count):
        messages = [each for at, offset in next_offsets.items() for each in self.logs[topic, at][offset:][:count]]
        return advance(next_offsets, messages)


class Transactions:
    def __init__(self, broker):
        self._broker, self.producer, self.last = broker, self, Future()
        self.produce = broker.send
        self.last.set_result(None)

    def run(self, produce, offsets, _, then):
        produce()
        for each in offsets:
            self._broker.offsets[each.topic][each.partition] = each
        then()

    start = run

    def wait(self):
        pass


class Reader:
    def __init__(self, broker, topic):
        self._broker, self._topic, self.next_offsets = broker, topic, {}

    def seek(self, offsets):
        self.next_offsets = dict(offsets)

    def read(self, count):
        return self._broker.read(self._topic, self.next_offsets, min(count, 3))

    def read_until(self, partition, end):
        return self._broker.logs[self._topic, partition][self.next_offsets[partition] :]

    def fetch(self, partition, offsets):
        return {offset: self._broker.logs[self._topic, partition][offset] for offset in offsets}

    def close(self):
        self.seek({})


class Store:
    def __init__(self):
        self.headers, self.fields = defaultdict(lambda: ShardHeader(b"", None)), defaultdict(dict)
        self.origins, self.rejections = {}, {}

    def snapshots(self, model, shards):
        return [self.headers[model, shard] for shard in range(shards)]

    def read(self, model, ids):
        return {
            shard: (self.headers[model, shard].token, list(map(self.fields[model, shard].get, wanted)))
            for shard, wanted in ids.items()
        }

    def read_pages(self, model, shard, names):
        return {name: self.fields[model, shard].get(page_field(name), b"") for name in names}

    def scan(self, *_):
        return 0, {}

    def write(self, model, shard, tokens, snapshot, records, erased):
        assert self.headers[model, shard].token == tokens[0]
        self.headers[model, shard] = ShardHeader(tokens[1], snapshot)
        kept = {field: value for field, value in self.fields[model, shard].items() if field not in erased}
        self.fields[model, shard] = kept | dict(records())

    def agree_origin(self, model, _, offer):
        return self.origins.setdefault(model, offer)

    def note_rejections(self, topic, counts):
        self.rejections |= {(topic, partition): count for partition, count in counts.items()}

    def rejections_in(self, topic, partitions):
        return {partition: self.rejections.get((topic, partition), 0) for partition in partitions}

    def probe(self):
        pass

    close = probe


class Catalogue:
    def __init__(self, config):
        self._config, self.entries, self.loaded = config, CatalogueEntries(), None

    def earlier(self, number):
        return expand(self._config, self.entries.versions[number])

    def newest_number(self):
        return self.entries.newest.number

    def record_input(self, topic_id):
        self.entries.input_topic_ids[self.loaded.config.kafka.input_topic] = topic_id


class Driven:
    """Does for a stage what the consumer loop does."""

    def __init__(self, make, broker):
        self._make, self._broker, self.stage = make, broker, None
        self.crash()

    def crash(self):
        if self.stage:
            self.stage.close_session()
        self.stage, self.assignment = self._make(), None
        self.stage.open_session(1000)

    def step(self, count=1000):
        stage, broker = self.stage, self._broker
        if self.assignment and not stage.may_work():
            self.end(cleanly=True)
        try:
            if not self.assignment and stage.may_work():
                offsets, transactions = broker.offsets[stage.topic], Transactions(broker)
                assignment = Assignment(stage.topic, broker.topic_id, PARTITIONS, offsets, transactions, None)
                stage.begin(assignment)
                self.assignment = assignment
            if self.assignment:
                stage.step(broker.read(stage.topic, self.assignment.next_offsets, count))
        except OutdatedError:
            self.end(cleanly=False)

    def end(self, cleanly):
        if self.assignment:
            self.assignment = None
            self.stage.end(cleanly=cleanly)


class Pipeline(StageContext):
    def __init__(self, models):
        self.now, self.redis = 1.0, Store()
        super().__init__(config := self._config(models), Metrics(), Broker(), Catalogue(config), clock=lambda: self.now)
        self.change(models)
        self.router = Driven(lambda: Router(self), self.topics)
        self.updater = Driven(lambda: Updater(self), self.topics)

    @staticmethod
    def _config(models):
        return validate({"models": models, "state": {"shards": len(PARTITIONS), "cache_size": 100}})

    def store(self):
        return self.redis

    def sender(self, _):
        return self.topics

    def input_reader(self):
        return Reader(self.topics, self.config.kafka.input_topic)

    def shard_reader(self):
        return Reader(self.topics, self.config.shard_topic)

    def change(self, models, load=True):
        entries = self.catalogue.entries
        version = next_version(entries.newest, self._config(models), ())
        entries.versions[version.number] = version
        for name in models:
            entries.start_offsets.setdefault(
                name, [len(self.topics.logs[self.config.shard_topic, at]) for at in (0, 1)]
            )
        if load:
            self.load()

    def load(self):
        self.catalogue.loaded = expand(self.config, self.catalogue.entries.newest)

    def produce(self, events, partition=0):
        for event in events:
            value = json.dumps(event).encode() if isinstance(event, dict) else event
            self.topics.send(self.config.kafka.input_topic, value, partition=partition)

    def set_offset(self, offset, metadata=""):
        topic = self.config.kafka.input_topic
        self.topics.offsets[topic][0] = TopicPartition(topic, 0, offset, metadata)

    def drain(self, rounds=3):
        for _ in range(rounds):
            self.updater.step()
            self.router.step()
        self.updater.step()

    def predictions(self, model="m"):
        found = [json.loads(each.value()) for each in self.topics.logs[self.config.kafka.output_topic, 0]]
        return [each for each in found if each["model"] == model]

    def dead_letters(self):
        letters = self.topics.logs[self.config.kafka.dead_letter_topic, 0]
        return [(each.value(), {key: value.decode() for key, value in each.headers()}) for each in letters]

    def metric(self, name, **labels):
        return self.metrics.registry.get_sample_value(f"semastream_{name}", labels)
