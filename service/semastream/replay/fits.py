"""A model's estimates as the commands show them."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

from semastream.files.job import Job
from semastream_models.runtime import Criterion, Engine, Summary, anova, report_anova, report_description

_MANY_REJECTED = 0.05


class Estimates(NamedTuple):
    name: str
    engine: Engine
    summary: Summary

    def __str__(self) -> str:
        """With the summary's warnings."""
        reports: dict[str, Callable[[Any], str]] = {"anova": report_anova, "describe": report_description}
        extras = [report(self.summary[key]) for key, report in reports.items() if key in self.summary]
        return "\n\n".join([f"Model {self.name}\n{self.engine.report(self.summary)}", *extras])


def _estimates(
    engines: Mapping[str, Engine], refit: Criterion | None, *, describe: bool, test: bool
) -> Iterator[Estimates]:
    """A description and the tests of terms are added for the kinds that have them."""
    for name, engine in engines.items():
        summary = engine.refit(refit) if refit else engine.summary()
        if test and "vcov" in summary:
            summary["anova"] = anova(engine.spec.design, summary)
        if describe and (description := engine.describe()) is not None:
            summary["describe"] = description
        yield Estimates(name, engine, summary)


def file_fits(
    job: Job, engines: Mapping[str, Engine], refit: Criterion | None, *, describe: bool, anova: bool = False
) -> dict[str, Estimates]:
    advice = job.rejected.cause_and_remedy() if job.rejected.reasons else ""
    return {
        fit.name: _with_rejections(fit, job.rejected.lost_to(fit.name), job.accepted[fit.name], "rows", advice)
        for fit in _estimates(engines, refit, describe=describe, test=anova)
    }


def stored_fits(
    engines: Mapping[str, Engine], refusals: Mapping[str, int], refit: Criterion | None, *, describe: bool, anova: bool
) -> dict[str, Estimates]:
    """`refusals` counts the events that each model lost to the dead-letter topic."""
    return {
        fit.name: _with_rejections(fit, refusals.get(fit.name, 0), fit.summary["n"], "events", "See the dead letters.")
        for fit in _estimates(engines, refit, describe=describe, test=anova)
    }


def _with_rejections(fitted: Estimates, rejected: int, accepted: int, unit: str, advice: str) -> Estimates:
    """A fit to a part of the data must say so itself, since whoever reads it may not have seen the errors."""
    total = rejected + accepted
    if rejected <= _MANY_REJECTED * total:
        return fitted
    message = f"{rejected} of {total} {unit} ({rejected / total:.0%}) were rejected, and the estimates leave them out."
    warnings = [*fitted.summary.get("warnings", ()), {"code": "rejected", "message": f"{message} {advice}"}]
    return fitted._replace(summary=fitted.summary | {"warnings": warnings})
