"""A file with the config that it is to run under."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, TypeGuard

from semastream.codec.events.decoded import Decoded
from semastream.codec.events.decoder import OPERATION, Decoder
from semastream.config import Config, validate, with_environment
from semastream.errors import FatalError
from semastream.files.cells import Decimal
from semastream.files.sources import Line, Source, chunks, survey
from semastream_models import Formula, ModelError
from semastream_models.runtime import shown

SHOWN_REJECTIONS = 20


class Chunk(NamedTuple):
    lines: list[Line]
    decoded: Decoded


@dataclass
class Rejected:
    """The rows that were rejected: how many for each reason, and the first few."""

    reasons: Counter[str] = field(default_factory=Counter)
    examples: list[str] = field(default_factory=list)

    def add(self, chunk: Chunk) -> None:
        for rejection in chunk.decoded.rejections:
            line = chunk.lines[rejection.position]
            self.reasons["wrong_width" if line.fault else rejection.reason] += 1
            if len(self.examples) < SHOWN_REJECTIONS:
                self.examples.append(f"line {line.number}: {line.fault or rejection.detail}")


@dataclass
class Job:
    config: Config
    source: Source
    rejected: Rejected = field(default_factory=Rejected)

    @staticmethod
    def for_service(path: Path, config: Config, encoding: str | None = None, decimal: Decimal | None = None) -> "Job":
        """Survey a file for a config that stays as it is."""
        source = survey(
            path, [OPERATION, *(name for model in config.models.values() for name in model.fields)], encoding, decimal
        )
        lacking = [[name for name in model.needs if name not in source.tallies] for model in config.models.values()]
        if all(lacking) and OPERATION not in source.tallies:
            raise source.missing(min(lacking, key=len)[0])
        return Job(config, source)

    @staticmethod
    def open(
        path: Path, settings: Mapping[str, Any], encoding: str | None = None, decimal: Decimal | None = None
    ) -> "Job":
        """Survey a file for models to learn from, and read from it the levels that the settings do not give."""
        settings = with_environment(settings)
        # Start values name columns that exist only once the levels are known.
        models = settings.get("models")
        plain = (
            {name: {**model, "start": None} if "start" in model else model for name, model in models.items()}
            if _are_tables(models)
            else models
        )
        config = validate({**settings, "models": plain} if plain is not None else settings)
        source = Job.for_service(path, config, encoding, decimal).source
        responses = [model.spec.design.formula.response for model in config.models.values()]
        if not any(response in source.tallies for response in responses):
            raise source.missing(responses[0])
        filled = {}
        for name, model in config.models.items():
            undeclared = [
                each for each in model.spec.design.variables if each in source.tallies and each not in model.levels
            ]
            found = {variable: levels for variable in undeclared if (levels := source.tallies[variable].levels())}
            filled[name] = {**settings["models"][name], "levels": model.levels | found}
        return Job(validate({**settings, "models": filled}), source)

    def doubts(self) -> list[str]:
        """Levels that only one row has, in a column whose other levels are common. They may be slips."""
        factors = {name: levels for model in self.config.models.values() for name, levels in model.levels.items()}
        counts = {name: self.source.tallies[name].texts for name in factors if name in self.source.tallies}
        return [
            f"only one row has the level {shown(level)} of {name}: correct it if it is a slip"
            for name, own in counts.items()
            for level in factors[name]
            if own[level] == 1 and own.total() > 10 * len(own)
        ]

    def chunks(self, size: int = 4096) -> Iterator[Chunk]:
        """The file, decoded as the router would decode it."""
        decoder = Decoder(self.config.models, self.config.limits)
        for lines in chunks(self.source.lines(self.config.models), size):
            chunk = Chunk(lines, decoder.decode([line.payload for line in lines]))
            self.rejected.add(chunk)
            yield chunk


def _are_tables(models: Any) -> TypeGuard[dict[str, dict[str, Any]]]:
    return isinstance(models, dict) and all(isinstance(model, dict) for model in models.values())


def formula_settings(formula: str, kind: str = "sema", id_field: str | None = None) -> dict[str, Any]:
    """The settings that --formula stands for: one model, named after its response."""
    try:
        response = Formula.parse(formula).response
    except ModelError as error:
        raise FatalError(f"--formula: {error}") from None
    name = re.sub(r"[^A-Za-z0-9._-]+", "_", response).strip("_")[:100] or "model"
    return {"models": {name: {"kind": kind, "formula": formula} | ({"id": id_field} if id_field else {})}}
