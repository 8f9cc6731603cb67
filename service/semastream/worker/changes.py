"""What a config changes in the catalogue. Nothing here reads or writes a server."""

import hashlib
from collections.abc import Container, Iterator, Mapping, Sequence

import msgspec
from pydantic import ValidationError

from semastream.codec.catalogue import ModelSettings, SpecVersion
from semastream.codec.state_schema import StateSchema
from semastream.config import Config, ModelConfig
from semastream.errors import FatalError
from semastream.pipeline.versions import LoadedVersion


def settings_of(config: Config) -> dict[str, ModelSettings]:
    return {name: model.model_dump(mode="json", exclude_defaults=True) for name, model in config.models.items()}


def config_digest(config: Config) -> str:
    return hashlib.blake2b(msgspec.json.encode(settings_of(config), order="sorted"), digest_size=8).hexdigest()


def with_models(config: Config, models: Mapping[str, ModelSettings]) -> Config:
    """A config with other models."""
    return config.model_copy(update={"models": {name: _model(name, settings) for name, settings in models.items()}})


def expand(config: Config, version: SpecVersion) -> LoadedVersion:
    """A version as the stages use it."""
    active, with_removed = with_models(config, version.models), with_models(config, version.models | version.removed)
    return LoadedVersion(version.number, active, with_removed, version.backfills)


def _model(name: str, settings: ModelSettings) -> ModelConfig:
    try:
        return ModelConfig.model_validate(settings)
    except ValidationError as error:
        raise FatalError(
            f"the deployment has a model {name} that this release cannot run ({error.errors()[0]['msg']}): "
            "run the newer release"
        ) from None


def keep_levels(settings: ModelSettings, earlier: Mapping[str, Sequence[str]]) -> ModelSettings:
    """A model's settings with any levels that were appended to its own. State never gives a level up."""
    levels = dict(settings.get("levels", {}))
    for factor, own in levels.items():
        if list(earlier.get(factor, ()))[: len(own)] == own:
            levels[factor] = list(earlier[factor])
    return settings | {"levels": levels} if levels else settings


def next_version(current: SpecVersion, config: Config, with_history: Container[str]) -> SpecVersion:
    """The version that a config would bring. A model that has a history is not new, so it gets no backfill."""
    known, number = current.removed | current.models, current.number + 1
    models = {
        name: keep_levels(settings, known.get(name, {}).get("levels", {}))
        for name, settings in settings_of(config).items()
    }
    removed = {name: settings for name, settings in known.items() if name not in models}
    backfills = {name: number for name in models if name not in known and name not in with_history} | current.backfills
    backfills = {name: since for name, since in backfills.items() if (removed | models)[name].get("backfill")}
    return SpecVersion(number, config_digest(config), models, removed, backfills)


def require_compatible(current: SpecVersion, proposed: SpecVersion) -> None:
    """Refuse, by name, a model whose state could not carry over."""
    for name, settings in (current.removed | current.models).items():
        if proposed.models.get(name, settings) != settings:
            old, new = (StateSchema.of(_model(name, each).spec) for each in (settings, proposed.models[name]))
            new.require_grown_from(old, name)


def describe_changes(current: SpecVersion, proposed: SpecVersion) -> Iterator[str]:
    for name, settings in proposed.models.items():
        if name in current.removed:
            yield f"brings back {name}, with its state but without the events that came while it was removed"
        elif name not in current.models:
            backfills = proposed.backfills.get(name) == proposed.number
            yield f"adds {name}" + (", which first learns from what the input topic holds" if backfills else "")
        yield from _changed_settings(name, (current.removed | current.models).get(name, settings), settings)
    for name in current.models.keys() - proposed.models.keys():
        yield f"removes {name}, and keeps its state"


def _changed_settings(name: str, old: ModelSettings, new: ModelSettings) -> Iterator[str]:
    for key in dict.fromkeys([*old, *new]):
        if key == "levels":
            for factor, levels in new.get(key, {}).items():
                if appended := [level for level in levels if level not in old.get(key, {}).get(factor, ())]:
                    yield f"appends {', '.join(map(repr, appended))} to {name}.levels.{factor}"
        elif old.get(key) != new.get(key):
            was, now = (repr(each[key]) if key in each else "the default" for each in (old, new))
            yield f"changes {name}.{key} from {was} to {now}"
