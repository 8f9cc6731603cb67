"""Which of two models predicts better, by the events that both have scored (Choe and Ramdas, 2023)."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from semastream_models.errors import ModelError
from semastream_models.estimators.base import Summary
from semastream_models.estimators.mixed.inference import anytime_multiplier
from semastream_models.families.binomial import log_loss
from semastream_models.numeric.jit import Floats, Ints
from semastream_models.spec.model_spec import ModelSpec
from semastream_models.text import number, table

_FEWEST_EVENTS = 30


class _Losses(NamedTuple):
    events: Ints
    individuals: Ints
    losses: Floats


class Comparison:
    """It takes the predictions of two models in any order, and keeps 24 bytes of each."""

    def __init__(self, specs: Mapping[str, ModelSpec]) -> None:
        (first, a), (second, b) = specs.items()
        if (responses := _different_responses(a, b)) is not None:
            one, other = responses
            raise ModelError(f"{first} predicts {one} and {second} predicts {other}: compare models of one response")
        self._by_log_loss = a.family.domain.trials and b.family.domain.trials
        none = _Losses(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))
        self._parts = {name: [none] for name in specs}
        self._codes: dict[str, int] = {}

    def add(self, model: str, events: Ints, ids: Sequence[str] | None, observed: Floats, predicted: Floats) -> None:
        """Take some scored predictions. `events` are numbers that mean the same event for both models."""
        codes = self._codes
        individuals = events if ids is None else np.array([codes.setdefault(id_, len(codes)) for id_ in ids], np.int64)
        losses = log_loss(observed, predicted) if self._by_log_loss else (observed - predicted) ** 2
        self._parts[model].append(_Losses(events, individuals, losses))

    def result(self) -> Summary:
        """`difference` is the first model's mean loss minus the second's, with a confidence sequence."""
        scored = {name: _Losses._make(map(np.concatenate, zip(*own, strict=True))) for name, own in self._parts.items()}
        (first, a), (second, b) = scored.items()
        _, in_a, in_b = np.intersect1d(a.events, b.events, return_indices=True)
        differences, enough = a.losses[in_a] - b.losses[in_b], len(in_a) >= _FEWEST_EVENTS
        found: Summary = {
            "n": len(differences),
            **dict.fromkeys(("difference", "lower", "upper", "better")),
            "measure": "log loss" if self._by_log_loss else "squared error",
            "loss": {
                name: float(scored[name].losses[both].mean()) if enough else None
                for name, both in ((first, in_a), (second, in_b))
            },
            "unpaired": {name: len(own.events) - len(differences) for name, own in scored.items()},
        }
        if not enough:
            return found
        found["difference"] = mean = float(differences.mean())
        reach = max(_reach(differences, each) for each in (a.individuals[in_a], b.individuals[in_b], in_a))
        if math.isfinite(reach):
            better = first if mean + reach < 0.0 else second if mean - reach > 0.0 else None
            found |= {"lower": mean - reach, "upper": mean + reach, "better": better}
        return found


def report_comparison(found: Summary) -> str:
    """As text for a person."""
    (first, second), measure = found["loss"], found["measure"]
    rows = [[name, loss, found["unpaired"][name]] for name, loss in found["loss"].items()]
    lines = [f"Events that both scored: {found['n']}", table(["", f"Mean {measure}", "Scored by it alone"], rows)]
    if found["lower"] is None:
        return "\n".join([*lines, "There are too few events, or too few individuals, to say which is better."])
    difference, lower, upper = (number(found[key]) for key in ("difference", "lower", "upper"))
    lines.append(f"{first} minus {second}: {difference}, with a 95% interval of {lower} to {upper}")
    verdict = f"{found['better']} is better." if found["better"] else "Neither is known to be better yet."
    return "\n".join([*lines, f"{verdict} The interval holds however often you look."])


def _different_responses(*specs: ModelSpec) -> list[str] | None:
    """What each predicts, unless that is the same. Two orders of a response's levels are two responses."""
    names = [spec.design.formula.response for spec in specs]
    levels = [spec.design.program.levels.get(spec.design.program.response or "", ()) for spec in specs]
    if all(levels):
        names = [f"{name} with the levels {', '.join(own)}" for name, own in zip(names, levels, strict=True)]
    return names if len(set(names)) > 1 else None


def _reach(differences: Floats, individuals: Ints) -> float:
    """Half the width of the interval, if only different individuals are independent.

    The standard error is the jackknife's, which stays honest when one individual has many of the events. They count as
    so many individuals of equal size (Kish).
    """
    codes, total = np.unique(individuals, return_inverse=True)[1], len(differences)
    sizes, sums = np.bincount(codes), np.bincount(codes, differences - differences.mean())
    multiplier = anytime_multiplier(total, 1.0 / np.square(sizes / total).sum())
    return math.inf if multiplier is None else multiplier * math.sqrt(np.square(sums / (total - sizes)).sum())
