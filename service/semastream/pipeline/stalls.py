"""Measures progress from outside the stages, so that it is measured also when they are stuck or keep starting again.

Every worker watches every partition: one that no worker holds is just as stalled.
"""

from collections.abc import Callable, Iterable, Mapping
from functools import partial

from semastream.config import Config
from semastream.metrics import Metrics
from semastream.pipeline.context import StageContext


class StallMonitor:
    """Watches one stage's group in one topic. `prefix` stands before the number in a partition's label."""

    def __init__(self, stage: str, metrics: Metrics, clock: Callable[[], float], prefix: str = "") -> None:
        self._prefix = prefix
        self._stage, self._gauge, self._clock = stage, metrics.stalled, clock
        self._lags: Mapping[int, int] = {}
        self._waiting: dict[int, int] = {}
        """The committed offset of each partition that has work."""
        self._measured_at: float | None = None
        # While Kafka does not answer, nothing can be making progress.
        self._gauge.labels(stage, f"{prefix}all").set_function(lambda: clock() - (self._measured_at or clock()))

    def update(self, watermarks: Mapping[int, tuple[int, int]], committed: Mapping[int, int]) -> None:
        now = self._measured_at = self._clock()
        offsets = {partition: committed.get(partition, low) for partition, (low, _) in watermarks.items()}
        self._lags = {at: max(high - max(offsets[at], low), 0) for at, (low, high) in watermarks.items()}
        waiting = {partition: offsets[partition] for partition, lag in self._lags.items() if lag}
        for partition in self._waiting.keys() - waiting.keys():
            self._gauge.remove(self._stage, f"{self._prefix}{partition}")
        for partition, _ in waiting.items() - self._waiting.items():
            self._gauge.labels(self._stage, f"{self._prefix}{partition}").set_function(partial(self._since, now))
        self._waiting = waiting

    def close(self) -> None:
        self.update({}, {})
        self._gauge.remove(self._stage, f"{self._prefix}all")

    def _since(self, moment: float) -> float:
        return self._clock() - moment

    def lag(self, partitions: Iterable[int] | None) -> int:
        """The offsets that are not committed in some partitions, or in all."""
        lags = self._lags
        return sum(lags.get(partition, 0) for partition in (lags if partitions is None else partitions))


class ProgressMonitor:
    """Watches the routers and the updater, and whether the topics exist. The joiner lags by design."""

    def __init__(self, context: StageContext) -> None:
        self._context = context
        self._monitors: dict[str, StallMonitor] = {}
        self._follow(context.config)

    def lag(self, topic: str, partitions: Iterable[int] | None) -> int:
        monitor = self._monitors.get(topic)
        return 0 if monitor is None else monitor.lag(partitions)

    def measure(self) -> None:
        """Blocks on Kafka, and raises RetriableError."""
        config, topics = self._context.catalogue.loaded.config, self._context.topics
        self._follow(config)
        found = topics.describe(config.topics)
        for name in config.topics:
            self._context.metrics.topic_missing.labels(name).set(name not in found)
        for topic in found.keys() & self._monitors.keys():
            partitions, is_input = range(found[topic].partitions), topic != config.shard_topic
            # What a producer's open transaction holds back is not yet the router's work. One of our own is a stall.
            watermarks = topics.watermarks(topic, partitions, stable=is_input)
            group = config.group_of(topic)
            self._monitors[topic].update(watermarks, topics.group_offsets(group, topic, partitions))

    def _follow(self, config: Config) -> None:
        first, *others = config.source_topics
        labels = {first: ("router", ""), config.shard_topic: ("updater", "")}
        labels |= {topic: ("router", f"{topic}:") for topic in others}
        for topic in self._monitors.keys() - labels.keys():
            self._monitors.pop(topic).close()
        for topic in labels.keys() - self._monitors.keys():
            stage, prefix = labels[topic]
            self._monitors[topic] = StallMonitor(stage, self._context.metrics, self._context.clock, prefix)
