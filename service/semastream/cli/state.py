"""The commands that read, copy and drop the stored state."""

from contextlib import closing
from pathlib import Path
from typing import Annotated

import typer

from semastream.app.backup import check_backup, restore_backup, write_backup
from semastream.cli import options
from semastream.cli.console import progress, show_models
from semastream.config import Config
from semastream.errors import FatalError
from semastream.kafka.topics import Topics, committed, watermarks
from semastream.store.redis_store import RedisStateStore
from semastream.store.snapshot_reader import SnapshotReader, shard_count
from semastream_models.runtime import Criterion, Engine

BackupFile = Annotated[Path, typer.Argument(metavar="FILE", help="The backup.")]


def summary(
    config: options.ConfigPath,
    refit: options.Refit = None,
    describe: options.Describe = False,
    as_json: options.AsJson = False,
) -> None:
    """Print the models from the stored state. Changes nothing."""
    loaded = options.load(config)
    engines = stored_engines(loaded, refit)
    with closing(RedisStateStore(loaded)) as store:
        rejected = store.rejections()
    show_models(engines, {"rejected": rejected}, refit=refit, describe=describe, as_json=as_json)


def stored_engines(config: Config, refit: Criterion | None) -> dict[str, Engine]:
    """Every model from Redis, with all its records if it is to be refitted."""
    with closing(RedisStateStore(config)) as store:
        models = [SnapshotReader(config, name, store) for name in config.models]
        for model in models:
            if refit and model.engine.estimator.refits:
                with progress(f"Reading {model.name}", model.engine.summary()["individuals"]) as advance:
                    model.load_all(advance)
    return {model.name: model.engine for model in models}


def backup(file: BackupFile, config: options.ConfigPath) -> None:
    """Copy the stored state to a file. Workers may keep running."""
    loaded = options.load(config)
    shards = sum(shard_count(loaded, name) for name in loaded.models)
    with closing(RedisStateStore(loaded)) as store, progress("Copying shards", shards) as advance:
        count = write_backup(loaded, store, file, advance)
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
    loaded = options.load(config)
    offsets, topics = check_backup(loaded, file), _without_workers(loaded)
    with topics.reader(loaded.updater_group) as reader:
        topic, shards = loaded.shard_topic, range(loaded.state.shards)
        held, published = [watermarks(reader, topic, shard) for shard in shards], committed(reader, topic, shards)
    for model, own in offsets.items():
        for shard, offset in own.items():
            low, high = held[shard]
            # A shard topic that has never been read belongs to a new Kafka cluster, in which the backup is the start.
            if not published and offset > high:
                own[shard] = low
            elif not low <= offset <= high:
                if not accept_gap:
                    raise FatalError(
                        f"the backup has shard {shard} of {model} at offset {offset}, and the shard topic holds "
                        f"only offsets {low} to {high}. Add --accept-gap to go on without the events in between."
                    )
                own[shard] = low
    with closing(RedisStateStore(loaded)) as store:
        if not yes and any(store.exists(model, shard) for model, own in offsets.items() for shard in own):
            typer.confirm(f"Replace the stored state of {', '.join(offsets)}?", abort=True, err=True)
        count = restore_backup(store, file, offsets)
    print(f"Restored {count} records of {', '.join(offsets)}.")


def reset(
    model: Annotated[str, typer.Argument(help="The model. It need not be in the config any more.")],
    config: options.ConfigPath,
    yes: options.Yes = False,
) -> None:
    """Drop one model's state, so that it starts afresh with the next event. Workers must be stopped."""
    loaded = options.load(config)
    topics = _without_workers(loaded)
    if model not in (known := {*loaded.models, *topics.model_start_offsets([])}):
        raise FatalError(f"there is no model {model!r}: there are {', '.join(sorted(known))}")
    with closing(RedisStateStore(loaded)) as store:
        if not yes:
            typer.confirm(f"Drop all that {model} has learned?", abort=True, err=True)
        topics.restart_model(model)
        store.drop(model)
    print(f"Dropped the state of {model}.")


def _without_workers(config: Config) -> Topics:
    topics = Topics(config)
    topics.create_missing()
    if count := topics.running_workers():
        raise FatalError(
            f"{count} of the workers are running: stop them first. One that was killed counts for ten seconds more."
        )
    return topics
