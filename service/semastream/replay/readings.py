"""A summary of any kind as flat, labelled numbers: what the metrics export, the plots draw and the demo shows."""

from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

from semastream_models.runtime import Summary

# Gauges that are read off a model's summary at each scrape: their help, and their labels after `model`. They describe
# the whole model, so every worker reports the same values: average them, never sum them.
MODEL_GAUGES = {
    "model_events": ("Events that the model holds", ()),
    "model_individuals": ("Individuals that the model holds", ()),
    "model_held_events": ("Events that are held back as implausible", ()),
    "model_warnings": ("Warnings in the model's summary", ()),
    "warning": ("One for each kind of warning that the summary has now", ("code",)),
    "coefficient": ("A fixed effect, or a class's coefficient", ("class", "term")),
    "coefficient_standard_error": ("The standard error of a coefficient", ("class", "term")),
    "coefficient_anytime": ("A bound of a coefficient's 95% interval that holds at any time", ("term", "side")),
    "variance": ("The variance of a random effect, of the drift, or of the residual", ("term",)),
    "group_variance": ("The variance of a random effect of any grouping factor", ("group", "term")),
    "drift_time_scale": ("How long an individual's drift lasts: in days, or in events without a time", ()),
    "theta": ("A negative binomial's dispersion parameter", ()),
    "convergence": ("The mean change of a group of parameters, per event", ("parameter",)),
    "recent_error": ("The RMSE or log loss of recent predictions, and of simple rules", ("predictor",)),
    "score": ("Another score of the recent predictions, such as coverage or auc", ("name",)),
    "calibration_curve": ("The mean prediction and response in each tenth of the predictions", ("tenth", "mean")),
    "class_share": ("The weight of a class in the serving candidate", ("class",)),
    "candidate_saic": ("A mixture candidate's streaming AIC", ("classes", "start")),
    "candidate_sbic": ("A mixture candidate's streaming BIC", ("classes", "start")),
}

_PREDICTORS = {"error": "model", **{key: key for key in ("population", "last_value", "moving_average")}}
"""The keys of a summary's `scores` that are errors, with their labels."""
_CHECKS = ("coverage", "calibration", "autocorrelation", "dispersion", "auc")

_Found = Iterator[tuple[str, tuple[str, ...], float | None]]


class Reading(NamedTuple):
    gauge: str
    """A key of MODEL_GAUGES."""
    labels: tuple[str, ...]
    value: float


def readings(summary: Summary) -> list[Reading]:
    """Every number that is known. The summary may be partial, as a simulation's truth is."""
    # Two terms on one factor may have the same effect. A series must be unique, and their variances add up.
    known: dict[tuple[str, tuple[str, ...]], float] = {}
    for gauge, labels, value in chain(_estimates(summary), _scores(summary), _classes(summary)):
        if value is not None:
            known[gauge, labels] = known.get((gauge, labels), 0) + value
    return [Reading(*key, value) for key, value in known.items()]


def _estimates(summary: Summary) -> _Found:
    yield "model_events", (), summary.get("n")
    yield "model_individuals", (), summary.get("individuals")
    yield "model_held_events", (), summary.get("held")
    yield "coefficient", ("all", "rate"), summary.get("rate")
    for key, gauge in (("fixed", "coefficient"), ("se", "coefficient_standard_error")):
        yield from ((gauge, ("all", term), value) for term, value in summary.get(key, {}).items())
    for term, bounds in summary.get("anytime", {}).items():
        for side, bound in zip(("lower", "upper"), bounds or (), strict=False):
            yield "coefficient_anytime", (term, side), bound
    for at, term in enumerate(summary.get("random_terms", ())):
        yield "variance", (term,), summary["phi"][at][at]
    drift = summary.get("drift") or {}
    yield "drift_time_scale", (), drift.get("time_scale")
    yield "variance", ("(Drift)",), drift.get("variance")
    yield "variance", ("(Residual)",), summary.get("sigma2")
    for term in summary.get("random", ()):
        for at, name in enumerate(term["terms"]):
            yield "group_variance", (term["group"], name), term["phi"][at][at]
    yield "theta", (), summary.get("theta")
    for parameter, change in summary.get("convergence", {}).items():
        yield "convergence", (parameter,), change if summary.get(parameter) else None


def _scores(summary: Summary) -> _Found:
    yield "model_warnings", (), len(summary["warnings"]) if "warnings" in summary else None
    yield from (("warning", (code,), 1) for code in {each["code"] for each in summary.get("warnings", ())})
    scores = summary.get("scores", {})
    yield from (("recent_error", (label,), scores.get(key)) for key, label in _PREDICTORS.items())
    yield from (("score", (key,), scores.get(key)) for key in _CHECKS)
    for tenth, point in enumerate(scores.get("calibration_curve", ())):
        yield from (("calibration_curve", (str(tenth), mean), value) for mean, value in point.items())


def _classes(summary: Summary) -> _Found:
    best = summary.get("best", {})
    yield "convergence", ("norm",), best.get("d_norm")
    yield from (("class_share", (str(label),), weight) for label, weight in enumerate(best.get("weights", ()), 1))
    for key, gauge in (("coefficients", "coefficient"), ("se", "coefficient_standard_error")):
        for label, values in enumerate(best.get(key, ()), 1):
            yield from ((gauge, (str(label), term), value) for term, value in values.items())
    for candidate in summary.get("candidates", ()):
        for criterion in ("saic", "sbic"):
            yield f"candidate_{criterion}", (str(candidate["classes"]), str(candidate["start"])), candidate[criterion]
