"""A family's own parameters, such as a dispersion. Kernels hold them in a vector called `own`.

They are learned from sums. Each event's site brings some numbers of evidence, `tally` adds those to the totals, and
`estimate` turns the totals into parameters.
"""

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from semastream_models.errors import ModelError
from semastream_models.numeric.jit import Floats, jit_inline
from semastream_models.state.layout import SCALAR


@dataclass(frozen=True)
class Parameter:
    """A positive number. An event's evidence is its information, and a target: information · value + score."""

    name: str
    """In a summary, and in start values."""
    start: float
    lowest: float
    highest: float
    reciprocal: bool = False
    """Whether a user sees one over it."""
    prior: float = 0.0
    """The information that the start is worth."""

    def estimate(self, information: float, target: float, now: float) -> float:
        return (target + self.prior * self.start) / (information + self.prior)

    def gain(self, information: float, target: float, value: float, now: float) -> float:
        return (target - information * (value + now) / 2) * (value - now)

    def shown(self, value: float) -> float:
        return 1.0 / value if self.reciprocal else value

    def read(self, shown: Any) -> float:
        low, high = sorted(map(self.shown, (self.lowest, self.highest)))
        if not isinstance(shown, int | float) or not low * (1 - 1e-9) <= shown <= high * (1 + 1e-9):
            raise ModelError(f"{self.name} must be a number between {low:g} and {high:g}, not {shown!r}")
        return self.shown(shown)


class Dispersion(Parameter):
    """One that scales a variance, and may lie orders of magnitude from its start. Its information counts events."""

    def estimate(self, information: float, target: float, now: float) -> float:
        # A few events can agree by chance, and sites that were too precise would outweigh all later ones.
        return max((target + now) / (information + 1.0), self.start / (1.0 + information) ** 3)

    def gain(self, information: float, target: float, value: float, now: float) -> float:
        return -0.5 * (information * math.log(value / now) + target * (1.0 / value - 1.0 / now))


@jit_inline
def _add(totals: Floats, share: float, evidence: Floats) -> None:
    for at in range(len(totals)):
        totals[at] += share * evidence[at]


class Parameters:
    """Parameters that are estimated one by one. A family whose parameters belong together has a subclass."""

    tally = staticmethod(_add)
    """(totals, share, evidence): a part of kernels."""

    def __init__(self, *each: Parameter) -> None:
        self.each = each
        self.names = tuple(parameter.name for parameter in each)
        """Their keys in a summary."""
        self.start = np.array([parameter.start for parameter in each] or [0.0])
        self.freedom = len(each)
        """How many numbers are estimated."""
        self.evidence = self.totals = 2 * len(each)
        """How many numbers an event brings, and how many their sums take."""

    @property
    def labels(self) -> list[Hashable]:
        """Of `own` in a stored layout. It has one number even for a family that needs none."""
        return [*SCALAR, *range(1, len(self.start))]

    def estimate(self, totals: Floats, now: Floats) -> Floats:
        """The parameters that the totals give, as far as they can be trusted away from those in use `now`."""
        own = now.copy()
        for at, parameter in enumerate(self.each):
            own[at] = parameter.estimate(max(totals[2 * at], 0.0), totals[2 * at + 1], now[at])
        return self._bounded(own)

    def moved(self, own: Floats, step: Floats) -> Floats:
        """The parameters after a step in `freedom` coordinates that have no bounds, and no units."""
        return self._bounded(own * np.exp(step.clip(-50.0, 50.0))) if self.freedom else own

    def add_up(self, shares: Floats, evidence: Floats) -> Floats:
        """The totals of some events, whose evidence is in rows."""
        return shares @ evidence

    def gain(self, totals: Floats, own: Floats, now: Floats) -> float:
        """About how much likelier the events behind the totals are under `own` than under the parameters `now`."""
        return sum(each.gain(totals[2 * at], totals[2 * at + 1], own[at], now[at]) for at, each in enumerate(self.each))

    def present(self, summary: dict[str, Any], own: Floats) -> dict[str, Any]:
        return summary | {each.name: each.shown(float(value)) for each, value in zip(self.each, own, strict=False)}

    def read(self, given: Mapping[str, Any], now: Floats) -> tuple[dict[str, float], Floats]:
        """The fixed effects and the parameters of a summary, or of start values. Those that it lacks stay as `now`."""
        own = now.copy()
        for at, parameter in enumerate(self.each):
            if given.get(parameter.name) is not None:
                own[at] = parameter.read(given[parameter.name])
        return dict(given.get("fixed", {})), own

    def _bounded(self, own: Floats) -> Floats:
        for at, each in enumerate(self.each):
            own[at] = each.start if math.isnan(own[at]) else min(max(own[at], each.lowest), each.highest)
        return own
