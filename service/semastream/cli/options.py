"""The arguments that several commands share."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from semastream.cli.console import guard_secrets
from semastream.errors import FatalError
from semastream.files.notation import DateOrder, Decimal

if TYPE_CHECKING:
    from semastream.config import Config

FORMATS = "CSV, TSV or JSON Lines, with or without gzip, or Parquet."

_CONFIG = typer.Option("--config", "-c", metavar="CONFIG", help="The TOML config.")
_FORMULA = typer.Option(
    "--formula", metavar="F", help='One model in place of a config, as in "kg ~ day + (1 | person)".'
)

ConfigPath = Annotated[Path, _CONFIG]
OptionalConfigPath = Annotated[Path | None, _CONFIG]
FormulaText = Annotated[str, _FORMULA]
OptionalFormulaText = Annotated[str | None, _FORMULA]
Kind = Annotated[
    str,
    typer.Option(help="For --formula: sema, logistic, poisson, negative_binomial, shrinkage or ofmlr."),
]
IdField = Annotated[
    str | None,
    typer.Option("--id", help="The individual for --formula. By default, the grouping factor with the most levels."),
]
Weights = Annotated[str | None, typer.Option(metavar="FIELD", help="The prior weights for --formula, as in lme4.")]
TimeZone = Annotated[
    str | None,
    typer.Option(metavar="ZONE", help="For hour(), weekday() and month() in --formula, such as Europe/Paris."),
]
DataFile = Annotated[Path, typer.Argument(metavar="FILE", help=FORMATS)]
Encoding = Annotated[str | None, typer.Option(help="The file's code page, such as cp1252, if it is not Unicode.")]
DecimalMark = Annotated[
    Decimal | None, typer.Option(help="The file's decimal mark, where its numbers leave that open.")
]
Dates = Annotated[DateOrder | None, typer.Option(help="Whether the day or the month comes first in 01/02/2024.")]
Refit = Annotated[
    Literal["ml", "reml"] | None, typer.Option(case_sensitive=False, help="Find the exact optimum from the records.")
]
Effects = Annotated[
    Path | None, typer.Option(metavar="OUT", help="Write each level's effects: .csv, .tsv, .parquet or .jsonl.")
]
Group = Annotated[str | None, typer.Option(metavar="FACTOR", help="The one grouping factor for --effects.")]
Describe = Annotated[bool, typer.Option("--describe", help="Add means, variances, correlations and η².")]
AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON object, and nothing else.")]
Yes = Annotated[bool, typer.Option("--yes", "-y", help="Do not ask for confirmation.")]
Seed = Annotated[int, typer.Option(min=0, help="The seed of the simulation.")]


def load(path: Path) -> "Config":
    from semastream import config

    return guard_secrets(config.load(path))


def settings_from(
    config: Path | None, formula: str | None, kind: str, id_field: str | None, **options: str | None
) -> dict[str, Any]:
    """The settings of a config file, or of one model. `options` are that model's."""
    from semastream.config import read_settings
    from semastream.files.job import formula_settings

    if (config is None) == (formula is None):
        raise FatalError("give either -c CONFIG or --formula F")
    if config is None:
        return formula_settings(formula or "", kind, id_field, **options)
    for key in (key for key, value in options.items() if value is not None):
        raise FatalError(f"--{key.replace('_', '-')} goes with --formula: with a config, set the model's `{key}`")
    return read_settings(config)
