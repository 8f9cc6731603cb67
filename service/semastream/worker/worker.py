"""One worker: the checks at start, the stages on their threads, and an orderly stop."""

import logging
import threading
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import closing, suppress
from functools import partial

from semastream.config import Config
from semastream.errors import FatalError, RetriableError
from semastream.kafka.consumer_loop import ConsumerLoop
from semastream.kafka.stage import Stage
from semastream.kafka.topics import Topics
from semastream.metrics import Metrics
from semastream.pipeline.context import StageContext
from semastream.pipeline.joiner import Joiner
from semastream.pipeline.outcome_router import OutcomeRouter
from semastream.pipeline.router import Router
from semastream.pipeline.stalls import ProgressMonitor
from semastream.pipeline.updater import Updater
from semastream.precompile import warm_up_avro, warm_up_json
from semastream.store.connection import check_eviction
from semastream.store.redis_store import RedisStateStore
from semastream.worker import startup
from semastream.worker.follower import RENEW_EVERY, CatalogueFollower
from semastream.worker.topic_rules import Severity, inspect_topics

log = logging.getLogger(__name__)

_STOP_TIMEOUT = 12.0
_FOLLOW_EVERY, _MEASURE_EVERY = 1.0, 2.0


class Worker:
    def __init__(self, config: Config) -> None:
        startup.require_resolved(config)
        self.metrics = Metrics()
        self.ended = threading.Event()
        """Set when a stage has failed for good. Setting it asks `serve` to stop."""
        self._own_config, self._topics, clock = config, Topics(config), time.monotonic
        self._follower = CatalogueFollower(config, self._topics, self.metrics, clock)
        self._context = context = StageContext(config, self.metrics, self._topics, self._follower, clock=clock)
        self._monitor = ProgressMonitor(context)
        self.updater = Updater(context)
        self._loops: dict[str, ConsumerLoop] = {}
        """By the topic that each reads. It is replaced and never changed, since other threads look at it."""
        self._threads: dict[ConsumerLoop, threading.Thread] = {}
        self._add([*(Router(context, topic) for topic in config.kafka.input_topics), self.updater])
        self._failure: BaseException | None = None
        self._stopped = threading.Event()
        self._changing = threading.Lock()
        self._chores: list[threading.Thread] = []

    @property
    def config(self) -> Config:
        """The worker's config with the catalogue's models. It is another object after each change."""
        return self._follower.loaded.config

    @property
    def ready(self) -> bool:
        return all(loop.ready for loop in self._loops.values())

    @property
    def version(self) -> int:
        """Of the models in `config`."""
        return self._follower.loaded.number

    @property
    def lag(self) -> int:
        """The offsets that its stages have yet to read."""
        return sum(loop.lag or 0 for loop in self._loops.values())

    def _add(self, stages: Iterable[Stage]) -> None:
        for stage in stages:
            loop = ConsumerLoop(self._own_config, stage, self._topics, self.metrics, self._context.clock)
            self._loops = self._loops | {stage.topic: loop}
            self.metrics.lag.labels(stage.name).set_function(partial(self._lag, stage.name))
            self.metrics.ready.labels(stage.name).set_function(partial(self._is_ready, stage.name))

    def _is_ready(self, stage: str) -> bool:
        return all(loop.ready for loop in self._loops.values() if loop.stage.name == stage)

    def _lag(self, stage: str) -> int:
        return sum(
            self._monitor.lag(topic, loop.last_assigned) if (lag := loop.lag) is None else lag
            for topic, loop in self._loops.items()
            if loop.stage.name == stage
        )

    def prepare(self) -> None:
        """Check the servers and the stored state, create what is missing, and compile the kernels."""
        with closing(RedisStateStore(self._own_config)) as store:
            check_eviction(store.client)
        self._topics.partitions()  # a Kafka that is out of reach is reported at once
        startup.patiently(self._check_and_create)
        try:
            startup.patiently(self._follower.register)
            self._repeat("lease", self._follower.renew_lease, RENEW_EVERY)
            log.info("loading the kernels (the first time, compiling them takes up to a minute)")
            warm_up_json()
            if self._own_config.schema_registry.url:
                warm_up_avro()
            startup.patiently(self._follower.poll)
        except BaseException:
            self._end_chores()
            raise

    def _check_and_create(self) -> None:
        """Whatever is refused is refused before anything is created."""
        config, topics, follower = self._own_config, self._topics, self._follower
        proposal = follower.propose()
        startup.require_input(config, topics, follower.entries)
        skips = startup.starts_at_end(config, topics, follower.entries, has_learned=proposal.has_learned)
        startup.try_clients(config, topics)
        topics.create_missing()
        findings = inspect_topics(config, topics)
        if refusals := [text for severity, text in findings if severity is Severity.FATAL]:
            raise FatalError("\n".join(refusals))
        for _, text in findings:
            log.warning("%s", text)
        for topic in skips:
            startup.skip_to_end(config, topics, topic, proposal.current.number)
        startup.skip_old_outcomes(config, topics)

    def start(self) -> None:
        self._run_stages()
        self._repeat("catalogue", self._follow, _FOLLOW_EVERY)
        self._repeat("progress", self._monitor.measure, _MEASURE_EVERY)

    def _follow(self) -> None:
        self._follower.poll()
        with self._changing:
            if not self._stopped.is_set():
                self._run_stages()

    def _run_stages(self) -> None:
        """Each topic of outcomes has two stages of its own, for as long as a model learns from it."""
        joins = self.config.joins
        for topic, join in joins.items():
            if topic not in self._loops:
                self._add([OutcomeRouter(self._context, join), Joiner(self._context, join)])
        wanted = {*self.config.source_topics, self.updater.topic, *(join.request_log for join in joins.values())}
        self._stop_loops([loop for topic, loop in self._loops.items() if topic not in wanted])
        self._loops = {topic: loop for topic, loop in self._loops.items() if topic in wanted}
        for loop in self._loops.values():
            if loop not in self._threads:
                self._threads[loop] = self._spawn(loop.stage.name, loop.run)

    def stop(self) -> None:
        """Finish the steps under way, snapshot, and leave the groups. Raises what made a stage fail, if one did."""
        with self._changing:
            # The updater goes last, to finish what the others have sent it.
            self._stop_loops([loop for loop in self._threads if loop.stage is not self.updater])
            self._stop_loops(list(self._threads))
            self._stopped.set()
        self._end_chores()
        if self._failure is not None:
            raise self._failure

    def _stop_loops(self, loops: Sequence[ConsumerLoop]) -> None:
        for loop in loops:
            loop.stop()
        deadline = time.monotonic() + _STOP_TIMEOUT
        for thread in map(self._threads.pop, loops):
            thread.join(max(deadline - time.monotonic(), 0))
            if thread.is_alive():
                log.warning(
                    "%s: a server does not answer. The next start recovers from what is committed.", thread.name
                )

    def _end_chores(self) -> None:
        self._stopped.set()
        for thread in self._chores:
            thread.join(1.0)
        with suppress(RetriableError):
            self._follower.release_lease()

    def _repeat(self, name: str, chore: Callable[[], None], interval: float) -> None:
        """Run a chore until the worker stops. A passing fault is logged once, and tried again."""

        def run() -> None:
            last_fault = ""
            while not self._stopped.wait(interval):
                try:
                    chore()
                    last_fault = ""
                except RetriableError as fault:
                    if str(fault) != last_fault:
                        log.warning("%s: %s", name, fault)
                    last_fault = str(fault)

        self._chores.append(self._spawn(name, run))

    def _spawn(self, name: str, work: Callable[[], None]) -> threading.Thread:
        def run() -> None:
            try:
                work()
            except BaseException as failure:
                self._failure = self._failure or failure
                self.ended.set()

        thread = threading.Thread(target=run, name=name, daemon=True)
        thread.start()
        return thread
