"""The command that sends dead letters through again."""

import json
from typing import TYPE_CHECKING, Annotated

import typer

from semastream.cli import options
from semastream.cli.console import complain

if TYPE_CHECKING:
    from semastream.admin.redrive import Report

Reasons = Annotated[
    list[str] | None, typer.Option("--reason", metavar="REASON", help="Only letters with this reason. Can be repeated.")
]
Models = Annotated[
    list[str] | None, typer.Option("--model", metavar="NAME", help="Only for this model. Can be repeated.")
]
DryRun = Annotated[bool, typer.Option("--dry-run", help="Say what would be sent, and change nothing.")]


def redrive(
    config: options.ConfigPath,
    reason: Reasons = None,
    model: Models = None,
    dry_run: DryRun = False,
    as_json: options.AsJson = False,
) -> None:
    """Send dead letters through again, once the config accepts them. No model learns an event twice."""
    from semastream.admin.redrive import Redriver

    report = Redriver(options.load(config), reason or (), model or ()).run(dry_run=dry_run)
    print(json.dumps(report.as_dict() | {"dry_run": dry_run}) if as_json else _as_text(report, dry_run=dry_run))
    if report.refusals:
        complain("Still refused, for example:")
    for refusal in report.refusals:
        complain(f"  {refusal}")
    if report.foreign:
        complain(f"note: left out {report.foreign} messages that are not dead letters of this deployment and input")


def _as_text(report: "Report", *, dry_run: bool) -> str:
    from semastream_models.runtime import table

    counts = report.as_dict()
    if not counts["letters"]:
        return "No dead letters to send."
    models = ", ".join(f"{count} for {name}" for name, count in counts["models"].items())
    heading = f"{'Would send' if dry_run else 'Sent'} {counts['sent']} of {counts['letters']} dead letters"
    outcomes = [outcome.replace("_", " ") for outcome in next(iter(counts["reasons"].values()))]
    rows = [[reason, *own.values()] for reason, own in counts["reasons"].items()]
    return f"{heading}{models and ': '}{models}.\n{table(['reason', *outcomes], rows)}"
