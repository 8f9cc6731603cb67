"""The arguments that several commands share."""

from pathlib import Path
from typing import Annotated, Any

import typer

from semastream import config as configuration
from semastream.cli.console import guard_secrets
from semastream.config import Config
from semastream.errors import FatalError
from semastream.files.cells import Decimal
from semastream.files.job import formula_settings
from semastream_models.runtime import Criterion

_CONFIG = typer.Option("--config", "-c", metavar="CONFIG", help="The TOML config.")
_FORMULA = typer.Option(
    "--formula", metavar="F", help='One model in place of a config, as in "kg ~ day + (1 | person)".'
)

ConfigPath = Annotated[Path, _CONFIG]
OptionalConfigPath = Annotated[Path | None, _CONFIG]
FormulaText = Annotated[str, _FORMULA]
OptionalFormulaText = Annotated[str | None, _FORMULA]
Kind = Annotated[str, typer.Option(help="The kind of model for --formula: sema, logistic, shrinkage or ofmlr.")]
IdField = Annotated[
    str | None, typer.Option("--id", help="The individual's field, for a --formula with no random term.")
]
DataFile = Annotated[Path, typer.Argument(metavar="FILE", help="CSV, TSV or JSON Lines.")]
Encoding = Annotated[str | None, typer.Option(help="The file's code page, such as cp1252, if it is not Unicode.")]
DecimalMark = Annotated[
    Decimal | None, typer.Option(help="The file's decimal mark, where its numbers leave that open.")
]
Refit = Annotated[Criterion | None, typer.Option(case_sensitive=False, help="Find the exact optimum from the records.")]
Describe = Annotated[bool, typer.Option("--describe", help="Add means, variances, correlations and η².")]
AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON object, and nothing else.")]
Yes = Annotated[bool, typer.Option("--yes", "-y", help="Do not ask for confirmation.")]
Seed = Annotated[int, typer.Option(min=0, help="The seed of the simulation.")]


def load(path: Path) -> Config:
    return guard_secrets(configuration.load(path))


def settings_from(config: Path | None, formula: str | None, kind: str, id_field: str | None) -> dict[str, Any]:
    if config is not None and formula is None:
        return configuration.read_settings(config)
    if formula is not None and config is None:
        return formula_settings(formula, kind, id_field)
    raise FatalError("give either -c CONFIG or --formula F")
