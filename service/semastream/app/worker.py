"""One worker: the checks at start, the two stages on their threads, and an orderly stop."""

import logging
import threading
from contextlib import closing

from confluent_kafka import TopicPartition

from semastream.config import Config
from semastream.errors import FatalError
from semastream.kafka.topics import Topics, committed, watermarks
from semastream.metrics import Metrics
from semastream.pipeline.router import Router
from semastream.pipeline.stage import Stage
from semastream.pipeline.updater import Updater
from semastream.precompile import warm_up_json
from semastream.store.connection import check_eviction
from semastream.store.redis_store import RedisStateStore
from semastream.store.snapshot_reader import SnapshotReader
from semastream_models.runtime import SEEN, warm_up

log = logging.getLogger(__name__)

_STOP_TIMEOUT = 12.0


class Worker:
    def __init__(self, config: Config) -> None:
        self.config = config
        self.metrics = Metrics()
        self.updater = Updater(config, self.metrics)
        self.router = Router(config, self.metrics, self.updater)
        self.ended = threading.Event()
        """Set when a stage has failed for good. Setting it asks `serve` to stop."""
        self._failure: BaseException | None = None
        self._threads: dict[Stage, threading.Thread] = {}

    @property
    def ready(self) -> bool:
        return self.router.ready and self.updater.ready

    def prepare(self) -> None:
        """Check the servers and the stored state, create what is missing, and compile the kernels."""
        with closing(RedisStateStore(self.config)) as store:
            check_eviction(store.client)
            stored = [SnapshotReader(self.config, name, store) for name in self.config.models]
        topics = self.router.topics
        topics.create_missing()
        topics.model_start_offsets(self.config.models)
        offsets = [
            each.snapshot.offset
            for model in stored
            if model.table.sums[:, SEEN].any()
            for each in model.headers
            if each.snapshot
        ]
        _choose_start(self.config, topics, has_learned=any(offsets))
        log.info("loading the kernels (the first time, compiling them takes up to a minute)")
        warm_up_json()
        for model in self.config.models.values():
            warm_up(model.spec)

    def start(self) -> None:
        for stage in (self.router, self.updater):
            self._threads[stage] = threading.Thread(target=self._run, args=(stage,), name=stage.name, daemon=True)
            self._threads[stage].start()

    def stop(self) -> None:
        """Finish the steps under way, snapshot, and leave the groups. Raises what made a stage fail, if one did."""
        for stage, thread in self._threads.items():
            stage.stop()
            thread.join(_STOP_TIMEOUT)
            if thread.is_alive():
                log.warning("%s: a server does not answer. The next start recovers from what is committed.", stage.name)
        if self._failure is not None:
            raise self._failure

    def _run(self, stage: Stage) -> None:
        try:
            stage.run()
        except BaseException as failure:
            self._failure = self._failure or failure
            self.ended.set()


def _choose_start(config: Config, topics: Topics, *, has_learned: bool) -> None:
    """Decide where a group without offsets begins. Kafka drops those of a group that stays empty for a week."""
    topic, start_from = config.kafka.input_topic, config.kafka.start_from
    partitions = range(topics.partitions()[topic])
    with topics.reader(config.name) as reader:
        if start_from == "earliest" or (start_from is None and not has_learned) or committed(reader, topic, partitions):
            return
        if start_from is None:
            raise FatalError(
                f"the models have state, but the group {config.name} has no offsets for {topic}: they expired, or the "
                'topic is new. Set kafka.start_from to "earliest" to learn all it holds, or to "latest" to skip that.'
            )
        ends = [TopicPartition(topic, partition, watermarks(reader, topic, partition)[1]) for partition in partitions]
        reader.commit(offsets=ends, asynchronous=False)
