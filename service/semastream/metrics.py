"""Every metric of the service. Labels hold names from the config and fixed words, never an id or event text."""

from collections.abc import Mapping

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector

_SECONDS = (0.001, 0.0025, 0.005, 0.01, 0.02, 0.04, 0.07, 0.1, 0.25, 0.5, 1, 2.5, 10, 60, 600)


class Metrics:
    """One worker's metrics. Counters count only what was committed."""

    def __init__(self) -> None:
        self.registry = CollectorRegistry()
        ProcessCollector(registry=self.registry)
        self._backfills: dict[str, Mapping[str, int]] = {}

        # The router.
        self.events = self._counter("events", "Messages read from the input topic")
        self.rejected = self._counter("rejected", "Messages sent to the dead-letter topic", "reason")
        self.tombstones = self._counter("tombstones", "Messages without a value, which are skipped")
        self.skipped = self._counter("skipped", "Messages that are no observation, such as Debezium's deletes")
        self.substituted = self._counter(
            "substituted", "Values replaced by `defaults` or `other`", "model", "field", "setting"
        )
        self.expired = self._counter("input_expired", "Offsets that left the input topic before they were read")
        self.input_resets = self._counter("input_resets", "Times that the place in the input was lost", "cause")
        self.backfill_remaining = self._gauge("backfill_remaining_offsets", "Input that a backfill has left", "model")
        self.backfill_skipped = self._counter(
            "backfill_skipped", "Invalid events that a backfill left out", "model", "reason"
        )

        # The updater. The error is absolute for a linear model, and the log loss for a binary one.
        self.predictions = self._counter("predictions", "Predictions published", "model")
        self.forgets = self._counter("forgets", "Forget events applied", "model")
        self.passthrough_dropped = self._counter(
            "passthrough_dropped", "Predictions that fit the output topic only without their passthrough", "model"
        )
        self.held = self._counter("held", "Events held back as implausible", "model", "reason")
        self.believed = self._counter("held_believed", "Held events learned as a lasting change", "model", "reason")
        self.scored = self._counter("scored", "Predictions whose response was known", "model")
        self.error = self._counter("prediction_error", "Summed error of scored predictions", "model", "predictor")
        self.covered = self._counter("covered", "Responses of a linear model inside their 95% interval", "model")
        self.latency = self._histogram("latency", "From an event's timestamp to its prediction's commit, sampled")

        self.duplicates = self._counter("duplicates", "Events skipped because they had come before", "model")
        self.retired = self._counter("retired", "Idle individuals that were sent to be retired", "model")
        self.failed_solves = self._counter("failed_solves", "Solves that kept the last good parameters", "model")
        self.set_aside = self._gauge("model_set_aside", "Whether a model has failed, and gets no events", "model")

        # Outcomes.
        self.requests = self._counter("requests", "Requests that began to wait for an outcome", "model")
        self.outcomes = self._counter("outcomes", "Valid outcomes read", "model")
        self.labelled = self._counter("labelled", "Requests whose windows closed, by what labelled them", "model", "by")
        self.outcomes_kept = self._gauge("outcomes_kept", "Outcomes in memory", "topic")
        self.join_paused = self._gauge("join_paused", "Whether windows wait for room for more outcomes", "topic")
        self.overdue = self._gauge("windows_overdue_seconds", "How long ago the oldest open window ended", "topic")

        # All stages.
        self.lag = self._gauge("lag_offsets", "Offsets that this worker has yet to read", "stage")
        self.stalled = self._gauge(
            "stalled_seconds", "How long a partition has had work, and no offset committed", "stage", "partition"
        )
        self.topic_missing = self._gauge("topic_missing", "Whether one of the deployment's topics is gone", "topic")
        self.version = self._gauge("catalogue_version", "The version of the models that this worker has loaded")
        self.ready = self._gauge("ready", "Whether the stage is at work", "stage")
        self.rebalances = self._counter("rebalances", "Assignments received from the consumer group", "stage")
        self.interruptions = self._counter("interruptions", "Restarts after a passing fault", "stage")

        # State.
        self.cache_lookups = self._counter("cache_lookups", "Records looked up, by hit or miss", "model", "result")
        self.cached = self._gauge("cached_records", "Records in memory", "model")
        self.snapshot_age = self._gauge("snapshot_age_seconds", "Age of the oldest change that Redis does not have")
        self.redis = self._histogram("redis", "Duration of a round trip to Redis", "operation")

    def note_backfills(self, topic: str, remaining: Mapping[str, int]) -> None:
        """What each model has left in one input topic. The gauge adds up the topics."""
        self._backfills[topic] = remaining
        topics = list(self._backfills.values())
        if not any(topics):
            self.backfill_remaining.clear()
        for model in remaining:
            self.backfill_remaining.labels(model).set(sum(own.get(model, 0) for own in topics))

    def _counter(self, name: str, about: str, *labels: str) -> Counter:
        return Counter(f"semastream_{name}_total", about, labels, registry=self.registry)

    def _gauge(self, name: str, about: str, *labels: str) -> Gauge:
        return Gauge(f"semastream_{name}", about, labels, registry=self.registry)

    def _histogram(self, name: str, about: str, *labels: str) -> Histogram:
        return Histogram(f"semastream_{name}_seconds", about, labels, registry=self.registry, buckets=_SECONDS)
