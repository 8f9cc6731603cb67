"""The commands that look into one stored model, or move it to and from a file."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from semastream.cli import options
from semastream.cli.console import progress, say

if TYPE_CHECKING:
    from semastream_models.runtime import Engine

Model = Annotated[str, typer.Argument(metavar="MODEL", help="The model's name in the config.")]
LearnerFile = Annotated[Path, typer.Argument(metavar="FILE", help="A learner, as `Learner.save` writes it.")]


def held(
    config: options.ConfigPath,
    model: Annotated[str | None, typer.Argument(metavar="[MODEL]", help="By default, every model.")] = None,
    limit: Annotated[int, typer.Option(min=1, help="The most events to list for each model.")] = 20,
    as_json: options.AsJson = False,
) -> None:
    """List the latest events that are held back as wild, with their ids and sources."""
    from semastream.admin.transfer import read_model
    from semastream_models.runtime import table

    loaded = options.load(config)
    found = {name: read_model(loaded, name).held_events(limit) for name in ([model] if model else loaded.models)}
    rows = [
        [name, *(event[key] for key in ("id", "reason", "field")), _place(event["source"]), event["value"]]
        for name, events in found.items()
        for event in events
    ]
    header = ["model", "id", "reason", "field", "source", "value"]
    if as_json:
        print(json.dumps({"models": found}, allow_nan=False))
    else:
        say(table(header, rows, labels=5) if rows else "No event is held.")


def _place(source: dict[str, object] | None) -> str:
    return " ".join(f"{key} {value}" for key, value in (source or {}).items())


def effects(
    model: Model,
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A .csv, .tsv, .jsonl or .parquet file.")],
    config: options.ConfigPath,
    group: Annotated[str | None, typer.Option(help="One grouping factor. By default, all of them.")] = None,
) -> None:
    """Write the effects of every level of a stored model's grouping factors."""
    from semastream.files.outputs import write_effects

    write_effects(file, {model: _read_whole(config, model)}, group)
    say(f"Wrote the effects of {model} to {file}.")


def export(model: Model, file: LearnerFile, config: options.ConfigPath) -> None:
    """Save a stored model as a learner, for `Learner.load`. Workers may keep running."""
    from semastream_models.runtime import save

    save(engine := _read_whole(config, model), file)
    say(f"Saved {model}, with {engine.summary()['n']} events, to {file}.")


def import_(model: Model, file: LearnerFile, config: options.ConfigPath, yes: options.Yes = False) -> None:
    """Start a model from a saved learner. No worker may be running that model."""
    from semastream.admin.transfer import import_model

    def confirm(question: str) -> bool:
        return yes or typer.confirm(question, abort=True, err=True)

    engine = import_model(options.load(config), model, file, confirm)
    say(f"{model} now starts from the {engine.summary()['n']} events of {file}.")


def _read_whole(config: Path, model: str) -> "Engine":
    from semastream.admin.transfer import read_model

    with progress(f"Reading {model}", None) as advance:
        return read_model(options.load(config), model, advance)
