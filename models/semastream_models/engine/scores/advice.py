"""The warnings that follow from the scores. Each says what to change.

A fault must be both beyond chance and large enough to matter: a long stream makes any flaw significant.
"""

import math

from semastream_models.engine.scores import tally
from semastream_models.estimators.base import Summary
from semastream_models.estimators.warnings import Warnings, warning
from semastream_models.numeric.jit import Floats
from semastream_models.spec.model_spec import ModelSpec

_FEWEST_EVENTS = 100
"""Before that, the model's own variances are too rough to judge it by."""
_BEYOND_CHANCE = 3.5
"""In standard errors. Five such tests together are wrong about once in 700 looks."""

# What is large enough to matter.
_AUTOCORRELATION = 0.1
_LEAST_COVERAGE = 0.9
_MISCALIBRATION = 0.1
_DISPERSION = 1.3

_FOR_POISSON = 'use kind = "negative_binomial"'


def advise(spec: ModelSpec, scores: Summary, window: Floats) -> Warnings:
    """A half-life that is too short makes residuals follow each other too, so it is looked for first."""
    if scores["n"] < _FEWEST_EVENTS:
        return []
    return [
        *(_short_half_life(spec, window) or _drifting(spec, scores, window)),
        *_overdispersed(spec, scores, window),
        *_poor_coverage(spec, scores),
        *_miscalibrated(spec, window),
    ]


def _foretold(window: Floats, at: int) -> bool:
    """Whether earlier residuals foretell the next, both by the variance that is claimed and by the one seen."""
    products, claimed, seen = window[at : at + 3]
    return bool(products > _BEYOND_CHANCE * math.sqrt(max(claimed, seen)))


def _short_half_life(spec: ModelSpec, window: Floats) -> Warnings:
    """The predictions leave more of the lasting differences between individuals in their residuals than they use."""
    unused = _foretold(window, tally.WITH_MEAN) and window[tally.WITH_MEAN] > window[tally.EXPLAINED]
    if not (spec.options.half_life and unused):
        return []
    return warning(
        "short_half_life",
        "the half-life leaves too few events to tell individuals apart, though they do differ: "
        "lengthen half_life, or remove it",
    )


def _drifting(spec: ModelSpec, scores: Summary, window: Floats) -> Warnings:
    autocorrelation = scores["autocorrelation"] or 0.0
    if spec.options.drift or autocorrelation < _AUTOCORRELATION or not _foretold(window, tally.WITH_LAST):
        return []
    return warning(
        "drifting",
        f"individuals change over time, for each one's errors follow their last (autocorrelation {autocorrelation:.2f})"
        f": {_to_follow_change(spec)}",
    )


def _overdispersed(spec: ModelSpec, scores: Summary, window: Floats) -> Warnings:
    squares, fourths = window[[tally.RESIDUAL_SQUARES, tally.RESIDUAL_FOURTHS]] / scores["n"]
    error = math.sqrt(max(fourths - squares**2, 0.0) / scores["n"])
    if scores["dispersion"] is None or squares < max(_DISPERSION, 1.0 + _BEYOND_CHANCE * error):
        return []
    remedy = _FOR_POISSON if spec.kind == "poisson" else "look for a covariate that is missing"
    return warning(
        "overdispersed",
        f"the counts vary {scores['dispersion']:.1f} times as much as the model allows, "
        f"so its intervals and standard errors are too small: {remedy}",
    )


def _poor_coverage(spec: ModelSpec, scores: Summary) -> Warnings:
    least = min(_LEAST_COVERAGE, 0.95 - _BEYOND_CHANCE * math.sqrt(0.95 * 0.05 / scores["n"]))
    if scores["coverage"] is None or scores["coverage"] >= least:
        return []
    remedy = _FOR_POISSON if spec.kind == "poisson" else _to_follow_change(spec)
    if spec.family.is_own_site:
        remedy = f"if the spread grows with the level, model the log of the response. Otherwise {remedy}"
    return warning("poor_coverage", f"the 95% intervals hold only {scores['coverage']:.0%} of the responses: {remedy}")


def _miscalibrated(spec: ModelSpec, window: Floats) -> Warnings:
    """A response that may be negative has no natural zero, so its bias is measured against its errors too."""
    predicted, observed = window[[tally.PREDICTED_SUM, tally.OBSERVED_SUM]] / window[tally.WEIGHT]
    error = math.sqrt(max(window[tally.ERROR_SQUARES], window[tally.VARIANCE_SUM])) / window[tally.WEIGHT]
    size = abs(observed)
    if spec.family.is_own_site:
        size = max(size, 2.0 * math.sqrt(window[tally.MODEL_LOSS] / window[tally.WEIGHT]))
    if abs(predicted - observed) <= max(_MISCALIBRATION * size, _BEYOND_CHANCE * error):
        return []
    remedy = _to_follow_change(spec)
    if spec.family.domain.trials and spec.options.weights:
        remedy = (
            "a weight counts as so many trials of one individual. If it makes up for keeping one zero in k, remove "
            f"`weights`, and turn each prediction q into q / (q + k * (1 - q)). Otherwise {remedy}"
        )
    return warning("miscalibrated", f"predictions average {predicted:.3g} and responses {observed:.3g}: {remedy}")


def _to_follow_change(spec: ModelSpec) -> str:
    """The first remedy that the model does not have yet, and may have."""
    options = spec.options
    if options.learn != "all":
        return 'set learn = "all"'
    if options.drift:
        return "add a term for time to the formula"
    if options.can_drift and not options.sequential and spec.design.factors:
        return "set drift = true" + " in place of half_life" * bool(options.half_life)
    return "shorten half_life" if options.half_life else "set a half_life"
