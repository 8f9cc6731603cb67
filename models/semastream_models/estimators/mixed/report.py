"""A mixed model's summary as text, laid out as lme4 prints one."""

import math
from collections.abc import Iterator
from typing import Any

from semastream_models.estimators.base import Summary
from semastream_models.estimators.warnings import closing_lines
from semastream_models.families.base import Likelihood
from semastream_models.text import number, table

_ESTIMATES = {
    "live": "live estimates",
    "frozen": "frozen estimates",
    "ml": "fit by maximum likelihood",
    "reml": "fit by REML",
}


def report(summary: Summary, family: Likelihood) -> str:
    linear, random = family.is_own_site, summary["random"]
    own = {name: summary[name] for name in family.parameters.names if name in summary}
    figures = _figures(summary) | {name: value for name, value in own.items() if not isinstance(value, dict)}
    levels = {term["factor"]: term["levels"] for term in random}
    groups = f", groups: {'; '.join(f'{name}, {count}' for name, count in levels.items())}" if random else ""
    fixed = [
        (name, None, None, None)
        if name in summary["aliased"]
        else (name, value, error, f"{value / error:.2f}" if error else None)
        for (name, value), error in zip(summary["fixed"].items(), summary["se"].values(), strict=True)
    ]
    title = f"{family.title} {'mixed model' if random else 'regression'}"
    lines = [
        f"{title}, {_ESTIMATES[summary['estimate']]} ['{summary['kind']}']",
        f"Formula: {summary['formula']}\n",
        table(list(figures), [list(figures.values())], labels=0),
        *_random_effects(summary),
        f"Number of obs: {summary['n']}{groups}",
        "\nFixed effects:",
        table(["", "Estimate", "Std. Error", "t value" if linear else "z value"], fixed),
    ]
    for name, values in own.items():
        if isinstance(values, dict):
            lines += [f"\n{name.capitalize()}:", table(["", "Estimate"], values.items())]
    if "convergence" in summary and "aic" not in summary:
        changes = [f"{key} {value:.2g}" for key, value in summary["convergence"].items() if key in summary]
        lines.append(f"\nMean change per event: {', '.join(changes)}")
    return "\n".join([*lines, *_notes(summary), *closing_lines(summary)])


def _figures(summary: Summary) -> dict[str, float | None]:
    labels = {"aic": "AIC", "bic": "BIC", "loglik": "logLik", **({"icc": "ICC"} if summary["random"] else {})}
    figures = {label: summary[key] for key, label in labels.items() if key in summary}
    if (r2 := summary["r2"])["marginal"] is None:
        return figures
    if summary["random"]:
        return figures | {"Marginal R²": r2["marginal"], "Conditional R²": r2["conditional"]}
    return figures | {"R²": r2["marginal"]}


def _notes(summary: Summary) -> Iterator[str]:
    if summary["aliased"]:
        yield f"Not estimable (aliased, or not seen yet): {', '.join(summary['aliased'])}"
    if summary["singular"]:
        yield "boundary (singular) fit: some combination of the random effects has no variance"
    if drift := summary.get("drift"):
        yield f"Time scale of the drift, in days (or in events, without `time`): {number(drift['time_scale'])}"
    if summary.get("approximated"):
        yield f"Events that are no longer stored, and count by a Gaussian approximation: {summary['approximated']}"
    if summary.get("scale"):
        yield f"Estimates and predictions are on the scale of {summary['scale']}."


def _random_effects(summary: Summary) -> list[str]:
    rows = [row for term in summary["random"] for row in _variances(term)]
    if drift := summary.get("drift"):
        rows.append(["Drift", "", drift["variance"], math.sqrt(drift["variance"]), ""])
    if "sigma2" in summary:
        if not rows:
            return [f"\nResidual standard error: {number(math.sqrt(summary['sigma2']))}"]
        rows.append(["Residual", "", summary["sigma2"], math.sqrt(summary["sigma2"]), ""])
    width = max((len(row[-1]) for row in rows), default=0)
    header = ["Groups", "Name", "Variance", "Std.Dev.", " Corr".ljust(width) if width else ""]
    body = table(header, [[*row[:-1], row[-1].ljust(width)] for row in rows], labels=2)
    return ["\nRandom effects:", body] if rows else []


def _variances(term: Summary) -> Iterator[list[Any]]:
    phi = term["phi"]
    deviations = [math.sqrt(max(row[at], 0.0)) for at, row in enumerate(phi)]
    for at, name in enumerate(term["terms"]):
        scales = [deviations[at] * deviation for deviation in deviations[:at]]
        correlations = [f"{phi[at][b] / scale:5.2f}" if scale else "   NA" for b, scale in enumerate(scales)]
        yield ["" if at else term["group"], name, phi[at][at], deviations[at], " ".join(correlations)]
