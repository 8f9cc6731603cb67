"""The models' estimates as Prometheus gauges, worked out when they are scraped."""

from collections.abc import Iterable

from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from semastream.pipeline.updater import Updater
from semastream.replay.readings import MODEL_GAUGES, readings


class ModelGauges(Collector):
    def __init__(self, updater: Updater) -> None:
        self._updater = updater

    def collect(self) -> Iterable[GaugeMetricFamily]:
        families = {
            gauge: GaugeMetricFamily(f"semastream_{gauge}", about, labels=["model", *labels])
            for gauge, (about, labels) in MODEL_GAUGES.items()
        }
        for name, (_, summary) in self._updater.summaries.items():
            for gauge, labels, value in readings(summary()):
                families[gauge].add_metric([name, *labels], value)
        return families.values()
