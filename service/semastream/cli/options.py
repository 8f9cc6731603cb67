"""The arguments that several commands share."""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, NamedTuple

import typer

from semastream.cli.console import guard_secrets
from semastream.errors import FatalError
from semastream.files.notation import DateOrder, Decimal

if TYPE_CHECKING:
    from semastream.config import Config

FORMATS = "CSV, TSV or JSON Lines, with or without gzip, or Parquet: a file or a folder."

_KINDS = "sema, logistic, poisson, negative_binomial, gamma, tweedie, beta, ordinal, shrinkage or ofmlr"
_CONFIG = typer.Option("--config", "-c", metavar="CONFIG", help="The TOML config.")
_FORMULA = typer.Option(
    "--formula", metavar="F", help='One model in place of a config, as in "kg ~ day + (1 | person)".'
)

ConfigPath = Annotated[Path, _CONFIG]
OptionalConfigPath = Annotated[Path | None, _CONFIG]
FormulaText = Annotated[str, _FORMULA]
OptionalFormulaText = Annotated[str | None, _FORMULA]
DataFile = Annotated[Path, typer.Argument(metavar="FILE", help=FORMATS)]
Refit = Annotated[
    Literal["ml", "reml"] | None, typer.Option(case_sensitive=False, help="Find the exact optimum from the records.")
]
Effects = Annotated[
    Path | None, typer.Option(metavar="OUT", help="Write each level's effects: .csv, .tsv, .parquet or .jsonl.")
]
Group = Annotated[str | None, typer.Option(metavar="FACTOR", help="The one grouping factor for --effects.")]
Describe = Annotated[bool, typer.Option("--describe", help="Add means, variances, correlations and η².")]
Anova = Annotated[bool, typer.Option("--anova", help="Also test each term, with type II Wald tests.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON object, and nothing else.")]
Yes = Annotated[bool, typer.Option("--yes", "-y", help="Do not ask for confirmation.")]
Seed = Annotated[int, typer.Option(min=0, help="The seed of the simulation.")]


class ModelFlags(NamedTuple):
    """The settings of the one model that --formula stands for."""

    kind: Annotated[str, typer.Option(help=f"For --formula: {_KINDS}. R's gaussian and binomial will do too.")] = "sema"
    id_field: Annotated[
        str | None, typer.Option("--id", help="The individual. By default, the grouping factor with the most levels.")
    ] = None
    weights: Annotated[str | None, typer.Option(metavar="FIELD", help="The prior weights, as in lme4.")] = None
    link: Annotated[str | None, typer.Option(help="For --kind logistic: logit, probit or cloglog.")] = None
    zero_inflated: Annotated[
        bool | None, typer.Option("--zero-inflated", help="For counts: allow for a share of extra zeros.")
    ] = None
    drift: Annotated[bool | None, typer.Option(help="Whether each individual's level may wander over time.")] = None
    time: Annotated[str | None, typer.Option(metavar="FIELD", help="Each event's time, for drift.")] = None
    time_unit: Annotated[
        Literal["days", "s", "ms", "us", "ns"] | None, typer.Option(help="What times count, if they are numbers.")
    ] = None
    time_zone: Annotated[
        str | None, typer.Option(metavar="ZONE", help="For hour(), weekday() and month(), such as Europe/Paris.")
    ] = None

    def settings(self, config: Path | None, formula: str | None) -> dict[str, Any]:
        """Those of the config file, or else of this model."""
        from semastream.config import read_settings
        from semastream.files.job import formula_settings

        if (config is None) == (formula is None):
            raise FatalError("give either -c CONFIG or --formula F")
        if config is None:
            return formula_settings(formula or "", **self._asdict())
        for key, value in self._asdict().items():
            if value is not None and key not in ("kind", "id_field"):
                raise FatalError(
                    f"--{key.replace('_', '-')} goes with --formula: with a config, set the model's `{key}`"
                )
        return read_settings(config)


class FileFlags(NamedTuple):
    """How a file is written. They are the keywords of `Job.open`."""

    encoding: Annotated[str | None, typer.Option(help="The code page, such as cp1252, if it is not Unicode.")] = None
    decimal: Annotated[Decimal | None, typer.Option(help="The decimal mark, where the numbers leave that open.")] = None
    dates: Annotated[DateOrder | None, typer.Option(help="Whether the day or the month is first in 01/02/2024.")] = None
    missing: Annotated[
        list[str] | None,
        typer.Option(metavar="MARKS", help="All that means missing besides an empty cell, such as NA or NA,-99."),
    ] = None


def with_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Spell out each keyword-only parameter of the type `ModelFlags` or `FileFlags` as that group's options."""
    own = inspect.signature(command).parameters
    groups = {name: each.annotation for name, each in own.items() if each.annotation in (ModelFlags, FileFlags)}
    spelled = [
        member.replace(kind=each.kind)
        for name, each in own.items()
        for member in (inspect.signature(groups[name]).parameters.values() if name in groups else [each])
    ]

    @functools.wraps(command)
    def run(**given: Any) -> None:
        packed = {name: group(*map(given.pop, group._fields)) for name, group in groups.items()}
        command(**given, **packed)

    run.__signature__ = inspect.Signature(spelled)  # type: ignore[attr-defined]
    run.__annotations__ = {each.name: each.annotation for each in spelled}
    return run


def load(path: Path) -> "Config":
    from semastream import config

    return guard_secrets(config.load(path))
