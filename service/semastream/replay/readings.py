"""A summary of any kind as flat, labelled numbers: what the metrics export, the plots draw and the demo shows."""

from collections.abc import Iterator
from typing import NamedTuple

from semastream_models.runtime import Summary


class Reading(NamedTuple):
    gauge: str
    """A key of metrics.MODEL_GAUGES."""
    labels: tuple[str, ...]
    value: float


def readings(summary: Summary) -> list[Reading]:
    """Every number that is known. The summary may be partial, as a simulation's truth is."""
    # Two terms on one factor may have the same effect. A series must be unique, and their variances add up.
    known: dict[tuple[str, tuple[str, ...]], float] = {}
    for gauge, labels, value in _all(summary):
        if value is not None:
            known[gauge, labels] = known.get((gauge, labels), 0) + value
    return [Reading(*key, value) for key, value in known.items()]


def _all(summary: Summary) -> Iterator[tuple[str, tuple[str, ...], float | None]]:
    yield "model_events", (), summary.get("n")
    yield "model_individuals", (), summary.get("individuals")
    yield "model_held_events", (), summary.get("held")
    yield "model_warnings", (), len(summary["warnings"]) if "warnings" in summary else None
    yield "coefficient", ("all", "rate"), summary.get("rate")
    for key, gauge in (("fixed", "coefficient"), ("se", "coefficient_standard_error")):
        yield from ((gauge, ("all", term), value) for term, value in summary.get(key, {}).items())
    for at, term in enumerate(summary.get("random_terms", ())):
        yield "variance", (term,), summary["phi"][at][at]
    yield "variance", ("(Residual)",), summary.get("sigma2")
    for term in summary.get("random", ()):
        for at, name in enumerate(term["terms"]):
            yield "group_variance", (term["group"], name), term["phi"][at][at]
    yield "theta", (), summary.get("theta")
    for parameter, change in summary.get("convergence", {}).items():
        yield "convergence", (parameter,), change if summary.get(parameter) else None

    best = summary.get("best", {})
    yield "convergence", ("norm",), best.get("d_norm")
    yield from (("class_share", (str(label),), weight) for label, weight in enumerate(best.get("weights", ()), 1))
    for key, gauge in (("coefficients", "coefficient"), ("se", "coefficient_standard_error")):
        for label, values in enumerate(best.get(key, ()), 1):
            yield from ((gauge, (str(label), term), value) for term, value in values.items())
    for candidate in summary.get("candidates", ()):
        for criterion in ("saic", "sbic"):
            yield f"candidate_{criterion}", (str(candidate["classes"]), str(candidate["start"])), candidate[criterion]
