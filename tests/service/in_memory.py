"""The stages on topics and a store that are lists and dicts, with a clock that the test moves.

This is for their logic alone. Rebalances, fencing and timeouts are tested on real servers.
"""

import json
from collections import Counter, defaultdict
from concurrent.futures import Future

from confluent_kafka import Message, TopicPartition

from semastream.codec.catalogue import CatalogueEntries
from semastream.config import validate
from semastream.kafka.assignment import Assignment, advance
from semastream.kafka.stage import OutdatedError
from semastream.kafka.topics import TopicDescription
from semastream.metrics import Metrics
from semastream.pipeline.context import StageContext
from semastream.pipeline.joiner import Joiner
from semastream.pipeline.outcome_router import OutcomeRouter
from semastream.pipeline.router import Router
from semastream.pipeline.updater import Updater
from semastream.store.redis_store import ShardHeader, page_field
from semastream.worker.changes import expand, next_version

PARTITIONS = (0, 1)
EPOCH = 1.8e9


class Broker:
    """Stands in for `Topics` and `Sender` too."""

    def __init__(self, now=lambda: EPOCH):
        self.logs, self.offsets, self.topic_id = defaultdict(list), defaultdict(dict), "first"
        self.traits, self._now = [], now

    def send(self, topic, value, key=None, partition=0, headers=None, at=None):
        log, key = self.logs[topic, partition], key.encode() if isinstance(key, str) else key
        timestamp = round(1000 * (self._now() if at is None else at))
        log.append(Message(topic, partition, len(log), key, value, headers, timestamp=(1, timestamp)))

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

    def group_commits(self, group, topic, partitions):
        return self.offsets[topic]

    def partitions_of(self, topic):
        return PARTITIONS

    def of_traits(self):
        return self.traits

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
    def __init__(self, broker, topic, most):
        self._broker, self._topic, self._most, self.next_offsets = broker, topic, most, {}

    def seek(self, offsets):
        self.next_offsets = dict(offsets)

    def read(self, count):
        return self._broker.read(self._topic, self.next_offsets, min(count, self._most))

    def read_until(self, partition, end):
        return self._broker.logs[self._topic, partition][self.next_offsets[partition] :]

    def fetch(self, partition, offsets):
        return {offset: self._broker.logs[self._topic, partition][offset] for offset in offsets}

    def close(self):
        self.seek({})


class Store:
    def __init__(self):
        self.headers, self.fields = defaultdict(lambda: ShardHeader(b"", None)), defaultdict(dict)
        self.origins, self.rejections, self.refusals = {}, {}, Counter()
        self.count_refusals = self.refusals.update

    def snapshots(self, model, shards):
        return [self.headers[model, shard] for shard in range(shards)]

    def read(self, model, ids):
        return {
            shard: (self.headers[model, shard].token, list(map(self.fields[model, shard].get, wanted)))
            for shard, wanted in ids.items()
        }

    def read_pages(self, model, shard, names):
        return {name: self.fields[model, shard].get(page_field(name), b"") for name in names}

    def scan(self, model, shard, *_):
        return 0, {key.encode(): value for key, value in self.fields[model, shard].items() if isinstance(key, str)}

    def scan_all(self, model, shard, *_, once):
        return [self.scan(model, shard)[1]]

    def exists(self, model, shard):
        return self.headers[model, shard].snapshot is not None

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

    def record_input(self, topic, topic_id):
        self.entries.input_topic_ids[topic] = topic_id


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
                stage.step(broker.read(stage.topic, self.assignment.next_offsets, count if stage.fetches else 0))
        except OutdatedError:
            self.end(cleanly=False)

    def end(self, cleanly):
        if self.assignment:
            self.assignment = None
            self.stage.end(cleanly=cleanly)


class Pipeline(StageContext):
    def __init__(self, models, traits=(), **sections):
        self.seconds, self.redis, self._sections = 1.0, Store(), sections
        config, clocks = self._config(models), {"clock": lambda: self.seconds, "now": lambda: EPOCH + self.seconds}
        super().__init__(config, Metrics(), Broker(clocks["now"]), Catalogue(config), **clocks)
        self.topics.traits = list(traits)
        self.change(models)
        self.routers = {topic: self._drive(Router, topic) for topic in config.kafka.input_topics}
        self.router, self.updater = self.routers[config.kafka.input_topics[0]], self._drive(Updater)
        self.routers |= {topic: self._drive(OutcomeRouter, join) for topic, join in config.joins.items()}
        self.joiners = [self._drive(Joiner, join) for join in config.joins.values()]

    def _drive(self, kind, *arguments):
        return Driven(lambda: kind(self, *arguments), self.topics)

    def _config(self, models):
        return validate({"models": models, "state": {"shards": len(PARTITIONS), "cache_size": 100}, **self._sections})

    def store(self):
        return self.redis

    def sender(self, _):
        return self.topics

    def reader(self, topic):
        return Reader(self.topics, topic, 3 if topic in self.config.kafka.input_topics else 1000)

    def shard_reader(self):
        return self.reader(self.config.shard_topic)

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

    def produce(self, events, partition=0, topic=None, **more):
        for event in events:
            value = json.dumps(event).encode() if isinstance(event, dict) else event
            self.topics.send(topic or self.config.kafka.input_topics[0], value, partition=partition, **more)

    def set_offset(self, offset, metadata=""):
        topic = self.config.kafka.input_topic
        self.topics.offsets[topic][0] = TopicPartition(topic, 0, offset, metadata)

    def drain(self, rounds=3):
        for _ in range(rounds):
            self.updater.step()
            for stage in (*self.routers.values(), *self.joiners):
                stage.step()
        self.updater.step()

    def wait(self, seconds, stages=None):
        """Let time pass, with some stages or all at work. Each commits once a second, as the loop has it do."""
        for _ in range(seconds):
            self.seconds += 1
            for stage in stages or (self.updater, *self.routers.values(), *self.joiners):
                stage.step()
                if stage.assignment:
                    stage.assignment.flush()
            if (scheduler := self.updater.stage._scheduler) and scheduler._write:
                scheduler._write.result()  # it runs on a thread, by the real clock

    def predictions(self, model="m", topic=None):
        found = [json.loads(each.value()) for each in self.topics.logs[topic or self.config.kafka.output_topic, 0]]
        return [each for each in found if each["model"] == model]

    def scored(self, model="m"):
        return self.predictions(model, self.config.scored_topic)

    def dead_letters(self):
        letters = self.topics.logs[self.config.kafka.dead_letter_topic, 0]
        return [(each.value(), {key: value.decode() for key, value in each.headers()}) for each in letters]

    def metric(self, name, **labels):
        return self.metrics.registry.get_sample_value(f"semastream_{name}", labels)
