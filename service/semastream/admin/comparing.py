"""Two models compared: by replaying a file, or by the predictions that a deployment has published."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import closing, suppress
from itertools import islice
from typing import Any

import msgspec
import numpy as np

from semastream.config import Config
from semastream.errors import FatalError
from semastream.files.job import Job
from semastream.files.survey import Report
from semastream.kafka.partition_reader import PartitionReader
from semastream.kafka.topics import Topics
from semastream.replay.outcomes import Outcomes
from semastream.replay.prediction_files import Predicted
from semastream.replay.replay import Replay
from semastream_models import ModelError
from semastream_models.runtime import Comparison, Summary

Pair = tuple[str, str]

_BATCH = 50_000
_OFFSET_BITS = 44


class _Source(msgspec.Struct):
    topic: str
    partition: int
    offset: int


class _Prediction(msgspec.Struct):
    model: str
    source: _Source
    predicted: float
    observed: float
    id: str | None = None
    held: str | None = None


def only_models(settings: Mapping[str, Any], names: Pair) -> dict[str, Any]:
    """A config's settings without its other models. One that has none is left to the config's own check."""
    if not isinstance(models := settings.get("models"), dict):
        return dict(settings)
    _require_models(models, names)
    return {**settings, "models": {name: models[name] for name in names}}


def compare_on_file(job: Job, outcomes: Mapping[str, Outcomes], names: Pair, report: Report) -> Summary:
    comparison = _comparison(job.config, names)

    def take(parts: Sequence[Predicted]) -> None:
        for part in parts:
            scored = np.flatnonzero(part.made.scorable)
            events = part.events.take(scored)
            comparison.add(
                part.model, events.positions, events.ids, events.rows.y, part.made.field("predicted")[scored]
            )

    Replay(job, outcomes=outcomes).run(report, take)
    return comparison.result()


def compare_on_topics(config: Config, names: Pair, report: Report) -> Summary:
    """Over all that the topics hold. An event is known by its place in the input, and a request by its own."""
    comparison = _comparison(config, names)
    for name in names:
        if (fields := config.models[name].spec.options.fields) and not {"observed", "predicted"} <= set(fields):
            raise FatalError(f"the predictions of {name} cannot be scored: add observed and predicted to its `fields`")
    topic_of = {
        name: config.scored_topic if config.models[name].outcome else config.kafka.output_topic for name in names
    }
    partitions: dict[tuple[str, int], int] = defaultdict(lambda: len(partitions))
    for topic in set(topic_of.values()):
        predictions = _scored_predictions(config, topic, report)
        while batch := list(islice(predictions, _BATCH)):
            for name in (name for name in names if topic_of[name] == topic):
                own = [each for each in batch if each.model == name]
                places = [
                    partitions[each.source.topic, each.source.partition] << _OFFSET_BITS | each.source.offset
                    for each in own
                ]
                ids = [each.id or "" for each in own] if config.models[name].spec.id_field else None
                observed, predicted = np.array([(each.observed, each.predicted) for each in own]).reshape(-1, 2).T
                comparison.add(name, np.array(places, dtype=np.int64), ids, observed, predicted)
    return comparison.result()


def _require_models(known: Collection[str], names: Pair) -> None:
    for name in names:
        if name not in known:
            raise FatalError(f"the config has no model {name!r}: choose from {', '.join(known)}")
    if names[0] == names[1]:
        raise FatalError(f"{names[0]} is given twice: name two models of {', '.join(known)}")


def _comparison(config: Config, names: Pair) -> Comparison:
    _require_models(config.models, names)
    try:
        return Comparison({name: config.models[name].spec for name in names})
    except ModelError as error:
        raise FatalError(str(error)) from None


def _scored_predictions(config: Config, topic: str, report: Report) -> Iterator[_Prediction]:
    """Those that the topic holds now. A message without a response, or of another shape, is passed over."""
    topics, decode = Topics(config), msgspec.json.Decoder(_Prediction).decode
    if not (count := topics.partitions().get(topic)):
        raise FatalError(f"the topic {topic} does not exist: is kafka.output_topic right, and has a worker run?")
    with closing(PartitionReader(config, topic)) as reader:
        for partition, bounds in topics.watermarks(topic, range(count), stable=True).items():
            report(partition / count)
            for message in reader.read_between({partition: bounds}):
                with suppress(msgspec.DecodeError):
                    if (prediction := decode(message.value() or b"")).held is None:
                        yield prediction
