"""The config that `init` writes, and the trial that decides whether it has drift."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import tomli_w

from semastream.codec.events.decoded import Events
from semastream.config import KafkaConfig, ModelConfig
from semastream.errors import FatalError
from semastream.files.job import Job
from semastream_models.runtime import Engine

_ADVICE = "# The first level of a factor is its reference. Levels can be appended later, but not reordered.\n"
_FEWEST, _SAMPLE = 100, 50_000
_WORTH_IT = 0.01
"""Where nothing drifts, the two errors differ by a fifth of this, and drift only costs time."""


def config_text(job: Job, kafka: str, redis: str) -> str:
    """The job's models, with all that was read from its file."""
    topics = KafkaConfig(bootstrap_servers=kafka).model_dump(
        include={"bootstrap_servers", "input_topic", "output_topic", "dead_letter_topic"}
    )
    text = tomli_w.dumps({"name": job.config.name, "kafka": topics, "redis": {"url": redis}, "models": job.found})
    # TOML lets some control characters stand in a string as they are, and a terminal would obey them.
    return _ADVICE + "".join(each if each.isprintable() or each == "\n" else f"\\U{ord(each):08x}" for each in text)


class _Trial(NamedTuple):
    without: float
    drifting: float
    measure: str
    advice: list[str]
    """The warnings that ask for another kind."""

    @property
    def gain(self) -> float:
        return 1 - self.drifting / self.without if self.without else 0.0


def choose_drift(job: Job, with_time: Callable[[str], Job]) -> list[str]:
    """Put drift into the job's one model if that predicts its file better, and say so.

    `with_time` opens the file again, with a field as the model's time.
    """
    ((name, table),) = job.found.items()
    if "drift" in table or (trial := _try(job)) is None:
        return []
    time, notes = table.get("time"), trial.advice
    if time is None and len(dates := job.date_columns()) == 1:
        with suppress(FatalError):  # its dates could be read in two ways
            (timed := with_time(dates[0])).check_rows()
            if timed.accepted == job.accepted and (better := _try(timed)) and better.gain >= _WORTH_IT:
                trial, time = better, dates[0]
    errors = f"{trial.measure} {trial.drifting:.4g} against {trial.without:.4g}"
    if trial.gain < _WORTH_IT:
        verdict = f"Drift does not improve these predictions ({errors}), so the config leaves it out."
    else:
        table |= {"drift": True} | ({"time": time} if time else {})
        chosen = f'drift = true and time = "{time}"' if time else "drift = true"
        verdict = (
            f"With drift the error of the predictions is {trial.gain:.0%} lower ({errors}), so {name} has {chosen}."
        )
    if time is None:
        verdict += " Each individual's rows were taken as evenly spaced: if they have a time, name it with --time."
    return [*(f"note: {each}" for each in notes), verdict]


def _try(job: Job) -> _Trial | None:
    """Predict the first rows, in the order of their times, both ways. The first tenth is not scored."""
    ((name, table),), (model,) = job.found.items(), job.config.models.values()
    if model.spec.options.drift or (drifting := _with_drift(table)) is None:
        return None
    if len((events := _sample(job, name)).positions) < _FEWEST:
        return None
    engines = [Engine(each.spec) for each in (model, drifting)]
    both, y = [engine.apply(events.ids, events.rows) for engine in engines], events.rows.y
    scored = np.all([each.scorable for each in both], axis=0)
    scored[: len(y) // 10] = False
    if not scored.any():
        return None
    family, predicted = model.spec.family, [each.field("predicted")[scored] for each in both]
    if family.domain.trials:
        errors, measure = [np.mean(family.loss(y[scored], each)) for each in predicted], "log loss"
    else:
        errors, measure = [np.sqrt(np.mean(np.square(y[scored] - each))) for each in predicted], "RMSE"
    advice = [each["message"] for each in engines[0].summary().get("warnings", ()) if each["code"] == "overdispersed"]
    return _Trial(float(errors[0]), float(errors[1]), measure, advice)


def _with_drift(table: dict[str, Any]) -> ModelConfig | None:
    try:
        return ModelConfig.model_validate(table | {"drift": True})
    except ValueError:  # the kind or the formula has no individuals who could drift
        return None


def _sample(job: Job, name: str) -> Events:
    parts: list[Events] = []
    for batch, decoded in job.copy().chunks():
        if events := decoded.events.get(name):
            parts.append(events._replace(positions=batch.block.lines[events.positions]))
        if sum(len(each.positions) for each in parts) >= _SAMPLE:
            break
    events = Events.join(parts)
    return events.take(events.rows.time[:_SAMPLE].argsort(kind="stable"))
