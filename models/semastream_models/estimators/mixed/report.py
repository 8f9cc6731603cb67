"""A linear model's summary as text, laid out as lme4 prints one."""

import math
from typing import Any

from semastream_models.estimators.base import Summary
from semastream_models.text import number, table

_ESTIMATES = {
    "live": "live estimates",
    "frozen": "frozen estimates",
    "ml": "fit by maximum likelihood",
    "reml": "fit by REML",
}


def report(summary: Summary) -> str:
    linear, mixed = "sigma2" in summary, bool(summary["random_terms"])
    title = f"{'Linear' if linear else 'Logistic'} {'mixed model' if mixed else 'regression'}"
    criteria = {"AIC": "aic", "BIC": "bic", "logLik": "loglik", **({"ICC": "icc"} if mixed else {})}
    criteria = {label: key for label, key in criteria.items() if key in summary}
    groups = f", groups: {summary['group']}, {summary['individuals']}" if mixed else ""
    fixed = [
        (name, None, None, None)
        if name in summary["aliased"]
        else (name, value, error, f"{value / error:.2f}" if error else None)
        for (name, value), error in zip(summary["fixed"].items(), summary["se"].values(), strict=True)
    ]
    lines = [
        f"{title}, {_ESTIMATES[summary['estimate']]} ['{summary['kind']}']",
        f"Formula: {summary['formula']}\n",
        table(list(criteria), [[summary[key] for key in criteria.values()]], labels=0),
        *_random_effects(summary),
        f"Number of obs: {summary['n']}{groups}",
        "\nFixed effects:",
        table(["", "Estimate", "Std. Error", "t value" if linear else "z value"], fixed),
    ]
    if "convergence" in summary:
        changes = [f"{key} {value:.2g}" for key, value in summary["convergence"].items() if key in summary]
        lines.append(f"\nMean change per event: {', '.join(changes)}")
    if summary["aliased"]:
        lines.append(f"Not estimable (aliased, or not seen yet): {', '.join(summary['aliased'])}")
    if summary["singular"]:
        lines.append("boundary (singular) fit: some combination of the random effects has no variance")
    if not summary.get("converged", True):
        lines.append("The optimiser stopped before it converged.")
    return "\n".join(lines)


def _random_effects(summary: Summary) -> list[str]:
    phi = summary["phi"]
    deviations = [math.sqrt(max(row[at], 0.0)) for at, row in enumerate(phi)]
    rows: list[list[Any]] = []
    for at, name in enumerate(summary["random_terms"]):
        scales = [deviations[at] * deviation for deviation in deviations[:at]]
        correlations = [f"{phi[at][b] / scale:5.2f}" if scale else "   NA" for b, scale in enumerate(scales)]
        rows.append(["" if at else summary["group"], name, phi[at][at], deviations[at], " ".join(correlations)])
    if "sigma2" in summary:
        if not rows:
            return [f"\nResidual standard error: {number(math.sqrt(summary['sigma2']))}"]
        rows.append(["Residual", "", summary["sigma2"], math.sqrt(summary["sigma2"]), ""])
    width = max((len(row[-1]) for row in rows), default=0)
    header = ["Groups", "Name", "Variance", "Std.Dev.", " Corr".ljust(width) if width else ""]
    body = table(header, [[*row[:-1], row[-1].ljust(width)] for row in rows], labels=2)
    return ["\nRandom effects:", body] if rows else []
