"""The `warnings` of a summary: reasons not to take a fit at face value. Each check returns a list, often empty."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from semastream_models.estimators.priors import typical_squares
from semastream_models.numeric.jit import Floats

Warnings = list[dict[str, str]]

MIN_GROUPS = 5
# Under separation the likelihood has an exponential tail, where a Newton step moves η by about one, however far out.
_SEPARATED_STEP = 0.6
_SEPARATED_EFFECT = 10.0


def warning(code: str, message: str) -> Warnings:
    return [{"code": code, "message": message}]


def check_groups(rows: int, random: Iterable[dict[str, Any]], *, needs_repeats: bool) -> Warnings:
    """lme4's checks on a summary's `random`. Unless `needs_repeats`, one effect for each row is allowed."""
    found: Warnings = []
    factors: dict[str, int] = {}
    for term in random if rows else ():
        group, effects = term["group"], term["levels"] * len(term["terms"])
        factors.setdefault(term.get("factor", group), term["levels"])
        if effects > rows - needs_repeats:
            found += warning(
                "too_few_rows",
                f"{rows} rows cannot identify the {effects} random effects of {group}: "
                "drop a random term, or wait for more rows for each level",
            )
    for factor, levels in factors.items():
        if levels < MIN_GROUPS:
            found += warning(
                "few_groups",
                f"{factor} has only {levels} of the {MIN_GROUPS} or more levels that it takes to estimate a variance: "
                "consider making it a fixed effect",
            )
    return found


def check_levels(factors: Sequence[str], levels: Sequence[int], limit: int) -> Warnings:
    message = "{} has reached max_levels, {:,}: further levels are predicted as new ones, and get no effect"
    full = [name for name, count in zip(factors, levels, strict=True) if count >= limit]
    return [found for name in full for found in warning("too_many_levels", message.format(name, limit))]


def check_constant(rows: int, weight: float, total: float, squares: float) -> Warnings:
    """From the sum of the weights, and the weighted sums of the response and of its square."""
    return constant_response() if rows > 1 and squares * weight <= total * total * (1.0 + 1e-12) else []


def constant_response() -> Warnings:
    return warning("constant_response", "the response has had only one value, so nothing can be learned from it")


def check_separation(names: Sequence[str], beta: Floats, pull: Floats, powers: Floats) -> Warnings:
    """Finds coefficients that only their prior keeps finite. `pull` is the Newton step on dropping the prior."""
    typical = np.sqrt(typical_squares(powers))
    is_slope = np.array([name != "(Intercept)" for name in names], dtype=np.bool_)
    separated = (np.abs(pull) * typical > _SEPARATED_STEP) | (is_slope & (np.abs(beta) * typical > _SEPARATED_EFFECT))
    if not separated.any():
        return []
    terms = ", ".join(name for name, found in zip(names, separated, strict=True) if found)
    return warning(
        "separation",
        f"separation in {terms}: the response is predicted perfectly there, so no finite estimate exists, "
        "and the one shown and its standard error mean little",
    )


def check_converged(converged: bool) -> Warnings:
    return [] if converged else warning("not_converged", "the fit has not converged, so the estimates may be far off")


def solve_failed() -> Warnings:
    return warning(
        "solve_failed",
        "solving for the parameters has broken down, and the last good ones were kept: "
        "look for extreme values in the events, and forget the individuals who sent them",
    )


def refit_unavailable(kind: str, criterion: str, instead: str) -> Warnings:
    """`instead` says what is shown: "the live estimates"."""
    return warning("refit_unavailable", f"a {kind} model has no {criterion.upper()} refit, so these are {instead}")


def closing_lines(summary: dict[str, Any]) -> Iterator[str]:
    """The count of held events and the warnings, which end the report of every kind."""
    if summary.get("held"):
        yield f"Held back as implausible, and not part of the fit: {summary['held']}"
    yield from (f"Warning: {warning['message']}" for warning in summary.get("warnings", ()))
