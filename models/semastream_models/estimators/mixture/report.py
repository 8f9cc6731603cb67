"""A mixture's summary as text."""

from semastream_models.estimators.base import Summary
from semastream_models.estimators.warnings import closing_lines
from semastream_models.text import table


def report(summary: Summary) -> str:
    best = summary["best"]
    keys = ["classes", "start", "loglik", "maxll", "saic", "sbic", "d_norm"]
    candidates = [["*" if each["serving"] else "", *(each[key] for key in keys)] for each in summary["candidates"]]
    lines = [
        f"Mixture of logistic regressions, {summary['method']} method ['ofmlr']",
        f"Formula: {summary['formula']}",
        f"Number of obs: {summary['n']}, individuals: {summary['individuals']}",
        "\nCandidates (* serves the predictions):",
        table(["", "k", "start", "ll", "maxll", "sAIC", "sBIC", "dNorm"], candidates),
    ]
    for label, (weight, coefficients, errors) in enumerate(
        zip(best["weights"], best["coefficients"], best["se"], strict=True), start=1
    ):
        rows = [(name, value, errors[name]) for name, value in coefficients.items()]
        lines += [f"\nClass {label}, weight {weight:.3f}:", table(["", "Estimate", "Std. Error"], rows)]
    lines += [f"Class {label} is dead: almost no one belongs to it." for label in best["dead"]]
    lines += [f"Classes {a} and {b} are duplicates: the data do not tell them apart." for a, b in best["duplicates"]]
    return "\n".join([*lines, *closing_lines(summary)])
