"""What of a model's definition its state depends on, and whether stored state fits the config."""

import hashlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import msgspec

from semastream.errors import FatalError
from semastream_models.runtime import ModelSpec, define


class StateSchema(msgspec.Struct, frozen=True):
    """A definition without the options that may change freely."""

    kind: str
    formula: str
    levels: dict[str, list[str]]
    options: dict[str, Any]

    @staticmethod
    def of(spec: ModelSpec) -> "StateSchema":
        design, options = spec.design, spec.options
        # Defaults are left out, so that a later release can add an option without disturbing stored state.
        kept = options.model_dump(mode="json", exclude={*options.adjustable, "id"}, exclude_defaults=True)
        if len(design.factors) != 1 and options.id is not None:
            kept["id"] = options.id
        levels = {
            name: list(design.levels[name]) for name in (*design.variables, *design.levels) if name in design.levels
        }
        return StateSchema(spec.kind, str(design.formula), levels, kept)

    @property
    def level_counts(self) -> list[int]:
        return [len(levels) for levels in self.levels.values()]

    def before(self, level_counts: Sequence[int]) -> "StateSchema":
        """This schema as it was when its factors had only so many levels."""
        levels = {
            name: levels[:count] for (name, levels), count in zip(self.levels.items(), level_counts, strict=False)
        }
        return msgspec.structs.replace(self, levels=levels)

    def spec(self) -> ModelSpec:
        return define(self.kind, self.formula, self.levels, **self.options)

    def digest(self) -> bytes:
        return hashlib.blake2b(msgspec.json.encode([self, list(self.levels)], order="sorted"), digest_size=8).digest()

    def differences_from(self, stored: "StateSchema") -> list[str]:
        """Each difference from stored state, in words. Appended levels are none."""
        return list(self._differences(stored))

    def require_grown_from(self, stored: "StateSchema", name: str) -> None:
        """Refuse, by name, any difference from stored state but appended levels."""
        if differences := self.differences_from(stored):
            raise FatalError(
                f"models.{name} does not fit its stored state: {'; '.join(differences)}.\n"
                "Put the setting back, give the new model another name, "
                f"or drop the state with `semastream reset {name}`."
            )

    def _differences(self, stored: "StateSchema") -> Iterator[str]:
        old, new = ({"kind": each.kind, "formula": each.formula, **each.options} for each in (stored, self))
        for key in dict.fromkeys([*old, *new]):
            if old.get(key) != new.get(key):
                yield f"{key} was {_shown(old, key)} and is now {_shown(new, key)}"
        if self.formula == stored.formula:
            for factor in dict.fromkeys([*stored.levels, *self.levels]):
                was, now = stored.levels.get(factor, []), self.levels.get(factor, [])
                if not was or now[: len(was)] != was:
                    yield f"levels.{factor} was {was} and is now {now} (levels can only be appended)"


def _shown(settings: Mapping[str, Any], key: str) -> str:
    return repr(settings[key]) if key in settings else "the default"
