"""What follows from the fixed effects and their covariance: intervals, contrasts, tests of terms, and R².

All of it is read off a summary, so it is the same for the live estimates and for a refit.
"""

import math
from collections.abc import Mapping
from numbers import Real

import numpy as np
from scipy.special import chdtrc, ndtr, stdtrit

from semastream_models.errors import ModelError
from semastream_models.estimators.base import Summary
from semastream_models.families.base import Z95
from semastream_models.numeric.jit import Floats
from semastream_models.spec.design import Design
from semastream_models.spec.model_spec import ModelSpec
from semastream_models.text import table

_ALPHA = 0.05
_PRIOR_EVENTS = 100
"""The mixture's one constant. A confidence sequence is tightest, for its size, at about ten times as many events."""


def anytime_multiplier(events: float, individuals: float) -> float | None:
    """How many standard errors wide a 95% interval must be on each side, if it is to hold however often it is read.

    This is the normal mixture boundary (Howard and others, 2021). A standard error that rests on few individuals is
    itself uncertain, so the boundary is then moved to the same quantile of Student's t.

    >>> [round(anytime_multiplier(events, 1000), 2) for events in (1e3, 1e4, 1e6)]
    [3.05, 3.28, 3.92]
    """
    if individuals < 2 or events <= 0:
        return None
    ratio = events / _PRIOR_EVENTS
    normal = math.sqrt((1 + 1 / ratio) * math.log((1 + ratio) / _ALPHA**2))
    return -float(stdtrit(individuals - 1, ndtr(-normal)))


def intervals(spec: ModelSpec, summary: Summary, covariance: Floats) -> Summary:
    """`confint`, `anytime` and `vcov`, for a summary that has `fixed`. The covariance is in the user's units."""
    estimates = {name: (value, _error(summary, name)) for name, value in summary["fixed"].items()}
    found = {
        key: {name: _interval(*estimate, multiplier) for name, estimate in estimates.items()}
        for key, multiplier in _multipliers(spec, summary).items()
    }
    return found | {"vcov": covariance.tolist()}


def r_squared(fixed: float, random: float, residual: float | None) -> Summary:
    """`r2`, from the variances on the scale of η that each part of the model adds (Nakagawa and Schielzeth, 2013)."""
    if residual is None or not 0.0 < (total := fixed + random + residual) < math.inf:
        return {"r2": {"marginal": None, "conditional": None}}
    return {"r2": {"marginal": float(fixed / total), "conditional": float((fixed + random) / total)}}


def vcov(summary: Summary) -> Floats:
    """The covariance of the fixed effects, in the order of `fixed`. It is zero for one that is not estimated."""
    if "vcov" not in summary:
        raise ModelError(f"{summary['kind']} is no mixed model, so it has no fixed effects to test")
    return np.array(summary["vcov"], dtype=np.float64).reshape(len(summary["fixed"]), len(summary["fixed"]))


def contrast(spec: ModelSpec, summary: Summary, weights: Mapping[str, float]) -> Summary:
    """A weighted sum of fixed effects: its `estimate`, `se`, `z`, `p`, `confint` and `anytime`."""
    covariance, names = vcov(summary), list(summary["fixed"])
    _check_weights(weights, names)
    vector = np.array([weights.get(name, 0.0) for name in names], dtype=np.float64)
    estimate = float(vector @ np.array(list(summary["fixed"].values())))
    estimable = all(_error(summary, name) for name, weight in weights.items() if weight)
    error = math.sqrt(max(float(vector @ covariance @ vector), 0.0)) if estimable else None
    z = estimate / error if error else None
    return {
        "estimate": estimate if estimable else None,
        "se": error,
        "z": z,
        "p": None if z is None else 2 * float(ndtr(-abs(z))),
        **{key: _interval(estimate, error, multiplier) for key, multiplier in _multipliers(spec, summary).items()},
    }


def anova(design: Design, summary: Summary) -> list[Summary]:
    """The `term`, `chisq`, `df` and `p` of each term's type II Wald test, as `car::Anova` gives them.

    A term is tested as if the interactions that contain it were not in the model.
    """
    covariance, beta = vcov(summary), np.array(list(summary["fixed"].values()))
    terms = {at: term for at, term in enumerate(_terms_of_columns(design)) if _error(summary, design.fixed.names[at])}
    tests = []
    for term in filter(None, design.formula.fixed):
        own = [at for at, labels in terms.items() if labels == set(term)]
        containing = [at for at, labels in terms.items() if labels > set(term)]
        chisq = _wald(beta, covariance, containing, own) if own else None
        p = None if chisq is None else float(chdtrc(len(own), chisq))
        tests.append({"term": ":".join(term), "chisq": chisq, "df": len(own), "p": p})
    return tests


def report_anova(tests: list[Summary]) -> str:
    rows = [[test[key] for key in ("term", "chisq", "df", "p")] for test in tests]
    return f"Type II Wald tests:\n{table(['', 'Chisq', 'Df', 'Pr(>Chisq)'], rows)}"


def _multipliers(spec: ModelSpec, summary: Summary) -> dict[str, float | None]:
    """Under a half-life the estimates never settle, so sooner or later they leave any interval."""
    anytime = None if spec.options.half_life else anytime_multiplier(summary["n"], summary["individuals"])
    return {"confint": Z95, "anytime": anytime}


def _error(summary: Summary, name: str) -> float | None:
    return None if name in summary["aliased"] else summary["se"][name]


def _interval(estimate: float, error: float | None, multiplier: float | None) -> list[float] | None:
    if not error or multiplier is None or not math.isfinite(reach := multiplier * error):
        return None
    return [estimate - reach, estimate + reach]


def _check_weights(weights: Mapping[str, float], names: list[str]) -> None:
    if not isinstance(weights, Mapping) or not any(weights.values()):
        raise ModelError(f"a contrast gives weights to fixed effects, as in {{{names[-1] if names else 'x'!r}: 1}}")
    for name, weight in weights.items():
        if name not in names:
            raise ModelError(f"the model has no fixed effect {name!r}: choose from {', '.join(names)}")
        if not isinstance(weight, Real) or not math.isfinite(weight):
            raise ModelError(f"the weight of {name!r} is {weight!r}, which is not a finite number")


def _terms_of_columns(design: Design) -> list[set[str]]:
    codings = design.program.codings
    labels = {variable: label for label, both in codings.items() for coding in both for variable, _ in coding}
    return [{labels[variable] for variable, _ in column} for column in design.fixed.products]


def _wald(beta: Floats, covariance: Floats, given: list[int], tested: list[int]) -> float | None:
    """What the `tested` coefficients add to the Wald statistic of the `given` ones. None if they are collinear."""
    both = given + tested
    try:
        factor = np.linalg.cholesky(covariance[np.ix_(both, both)])
    except np.linalg.LinAlgError:
        return None
    return float(np.square(np.linalg.solve(factor, beta[both])[len(given) :]).sum())
