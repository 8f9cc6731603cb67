"""The commands that read, copy, move and drop the stored state."""

from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from semastream.cli import options
from semastream.cli.console import progress, show_models

if TYPE_CHECKING:
    from semastream.config import Config
    from semastream_models.runtime import Criterion, Engine

BackupFile = Annotated[Path, typer.Argument(metavar="FILE", help="The backup.")]


def summary(
    config: options.ConfigPath,
    refit: options.Refit = None,
    describe: options.Describe = False,
    anova: options.Anova = False,
    as_json: options.AsJson = False,
) -> None:
    """Print the models from the stored state. Changes nothing."""
    from semastream.store.redis_store import RedisStateStore

    loaded = options.load(config)
    engines = stored_engines(loaded, refit)
    with closing(RedisStateStore(loaded)) as store:
        counts, refusals = {"rejected": store.rejections()}, store.refusals(list(loaded.models))
    show_models(engines, counts, refusals=refusals, refit=refit, describe=describe, anova=anova, as_json=as_json)


def stored_engines(config: "Config", refit: "Criterion | None") -> dict[str, "Engine"]:
    """Every model from Redis, with all its records if it is to be refitted."""
    from semastream.admin.transfer import read_model

    engines = {name: read_model(config, name) for name in config.models}
    for name, engine in engines.items():
        if refit and engine.refits:
            with progress(f"Reading {name}", engine.summary()["individuals"]) as advance:
                engines[name] = read_model(config, name, advance)
    return engines


def backup(file: BackupFile, config: options.ConfigPath) -> None:
    """Copy the stored state to a file. Workers may keep running."""
    from semastream.admin.backup import write_backup
    from semastream.admin.stored_state import with_stored_levels
    from semastream.store.redis_store import RedisStateStore
    from semastream.store.snapshot_reader import shard_count

    loaded = options.load(config)
    shards = sum(shard_count(loaded, name) for name in loaded.models)
    with closing(RedisStateStore(loaded)) as store, progress("Copying shards", shards) as advance:
        count = write_backup(with_stored_levels(loaded, store), store, file, advance)
    print(f"Wrote {count} records to {file}.")


def restore(
    file: BackupFile,
    config: options.ConfigPath,
    accept_gap: Annotated[
        bool,
        typer.Option("--accept-gap", help="Go on although the shard topic lacks events that came after the backup."),
    ] = False,
    yes: options.Yes = False,
) -> None:
    """Bring a backup back. Workers must be stopped; when they start, they catch up from the shard topic."""
    from semastream.admin import stored_state

    count, models = stored_state.restore(options.load(config), file, _confirmation(yes=yes), accept_gap=accept_gap)
    print(f"Restored {count} records of {', '.join(models)}.")


def reset(
    model: Annotated[str, typer.Argument(help="The model. It need not be in the config any more.")],
    config: options.ConfigPath,
    yes: options.Yes = False,
) -> None:
    """Drop one model's state, so that it starts afresh with the next event. No worker may be running it."""
    from semastream.admin import stored_state

    stored_state.reset(options.load(config), model, _confirmation(yes=yes))
    print(f"Dropped the state of {model}.")


def reshard(config: options.ConfigPath, yes: options.Yes = False) -> None:
    """Move the stored state to the config's state.shards. Workers must be stopped. If interrupted, run it again."""
    from semastream.admin.reshard import reshard

    loaded = options.load(config)
    before, after = (
        reshard(loaded, _confirmation(yes=yes), lambda name: progress(f"Reading {name}", None)),
        loaded.state.shards,
    )
    print(f"The deployment has {after} shards" + (" already." if before == after else f" in place of {before}."))


def _confirmation(*, yes: bool) -> Callable[[str], object]:
    return lambda question: yes or typer.confirm(question, abort=True, err=True)
