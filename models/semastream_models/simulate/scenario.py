"""What a simulated stream offers."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray

from semastream_models.estimators.base import Summary

Columns = dict[str, NDArray[Any]]


@dataclass(frozen=True)
class Scenario:
    """A seeded, endless stream of events, with the model that suits it and the truth behind it."""

    model: dict[str, Any]
    """The arguments of a `Learner`, which are also a model's table in a config: kind, formula, levels, options."""
    truth: Summary
    """The true parameters, under the keys that the model's summary uses."""
    draw: Callable[[int], Columns]
    """The next so many events, as columns. Ids and levels are text."""
