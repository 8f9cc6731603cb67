"""What a file adds to a model's settings: levels, the constants of its functions, and the individual."""

from collections.abc import Iterator, Mapping
from copy import deepcopy
from typing import Any, TypeGuard

import numpy as np

from semastream.config import Config, ModelConfig, validate
from semastream.files.reading import Reading
from semastream.files.source import Source
from semastream.files.survey import Report, Survey
from semastream_models.runtime import Fields, Levels, RowEncoder, as_text, substitute_levels, survey_model

_COUNTED_LEVELS = 1_000_000


class Draft:
    """Settings that a file is to complete."""

    def __init__(self, settings: Mapping[str, Any]) -> None:
        self.settings = deepcopy(dict(settings))
        self._checked: tuple[dict[str, Any], Config] | None = None

    def config(self, *, final: bool = False) -> Config:
        """Start values name columns that exist only once the levels are known, so they wait until it is `final`."""
        settings = deepcopy(self.settings)
        if not final and _are_tables(models := settings.get("models")):
            for table in models.values():
                table.pop("start", None)
        if self._checked is None or self._checked[0] != settings:
            self._checked = settings, validate(settings)
        return self._checked[1]

    def complete(self, name: str, source: Source, survey: Survey, report: Report) -> list[str]:
        """Fill in one model's table. Returns notes on what was chosen."""
        table, model = self.settings["models"][name], self.config().models[name]

        def rows() -> _ModelRows:
            current = self.config().models[name]
            return _ModelRows(current, source, survey.reading(Reading.of([current.spec])), report)

        if inferred := _text_levels(model, source, survey):
            table["levels"] = model.levels | inferred
        table |= _stored_ratings(model, source, table.get("levels", {}))
        notes: list[str] = []
        if model.spec.design.unresolved or not _has_evident_response(model, survey):
            found, notes = rows().survey()
            table |= found
        if len(model.spec.design.factors) > 1 and "id" not in table:
            table["id"] = rows().largest_factor()
        # A level that an event may leave out need not share a row with a response.
        optional = {field for key in ("remember", "defaults", "other") for field in table.get(key, ())}
        if prunable := [field for field in inferred if field not in optional]:
            table["levels"] |= rows().levels_in_use(prunable)
        return [*_column_notes(model, {field: table["levels"][field] for field in inferred}, survey), *notes]


def _are_tables(models: Any) -> TypeGuard[dict[str, dict[str, Any]]]:
    return isinstance(models, dict) and all(isinstance(model, dict) for model in models.values())


def _has_evident_response(model: ModelConfig, survey: Survey) -> bool:
    """Spares a pass over the file, for the usual responses."""
    tallies = [survey.tallies.get(name) for name in model.spec.design.response_fields]
    zeros_and_ones = all(tally and not tally.words and tally.numbers.keys() == {"0", "1"} for tally in tallies)
    return not model.spec.family.domain.has_levels or (model.spec.family.domain.trials and zeros_and_ones)


def _stored_ratings(model: ModelConfig, source: Source, levels: Mapping[str, list[str]]) -> dict[str, Any]:
    """The levels of an ordinal response, if the file gives their order."""
    response = model.spec.design.program.response or ""
    if model.spec.family.domain.ordered and response in source.names and (stored := source.stored_levels(response)):
        return {"levels": {response: stored, **levels}}
    return {}


def candidates(model: ModelConfig) -> list[str]:
    """The columns that the file is to show to be numbers or factors."""
    return [name for name in model.spec.design.covariate_fields if name not in model.levels]


def _text_levels(model: ModelConfig, source: Source, survey: Survey) -> dict[str, list[str]]:
    """The levels of each column of text that the settings give none for."""
    tallies = [survey.tallies[name] for name in candidates(model) if name in survey.tallies]
    found = {tally.name: tally.levels(source.stored_levels(tally.name)) for tally in tallies}
    return {name: own + substitute_levels(model.spec, name, own) for name, own in found.items() if own}


def _column_notes(model: ModelConfig, inferred: Mapping[str, list[str]], survey: Survey) -> Iterator[str]:
    for name, tally in survey.tallies.items():
        if name in inferred:
            yield from tally.notes_on_factor(inferred[name])
        elif name in candidates(model) and name in model.spec.design.variables:
            yield from tally.notes_on_numbers()


class _ModelRows:
    """The rows of a file that match one model's `when`. Each method reads them anew, and only as far as it must."""

    def __init__(self, model: ModelConfig, source: Source, reading: Reading, report: Report) -> None:
        self._model, self._source, self._reading, self._report = model, source, reading, report

    def __call__(self) -> Iterator[Fields]:
        names = [name for name in self._source.names if name in self._model.fields]
        for batch in self._source.batches(names, self._reading):
            yield from map(self._matching, batch.parts())
            self._report(batch.block.share_read)

    def _matching(self, fields: Fields) -> Fields:
        for name, wanted in self._model.when.items():
            fields = fields.take(np.flatnonzero([as_text(each) == wanted for each in fields.field(name).values()]))
        return fields

    def survey(self) -> tuple[dict[str, Any], list[str]]:
        """The settings that the formula's functions and its response need, and notes on them."""
        found = survey_model(self._model.spec, self)
        settings = {"levels": found.levels, "constants": found.constants}
        return {key: value for key, value in settings.items() if value}, list(found.notes)

    def largest_factor(self) -> str:
        """The grouping factor with the most levels. Among equals, the one that is the individual already."""
        groups = self._model.spec.design.factors
        met: list[set[int]] = [set() for _ in groups]
        for fields in self():
            for factor, levels in zip(groups, met, strict=True):
                levels.update(
                    map(hash, zip(*(map(as_text, fields.field(name).values()) for name in factor.fields), strict=True))
                )
            if max(map(len, met)) > _COUNTED_LEVELS:
                break
        return groups[int(np.argmax(list(map(len, met))))].name

    def levels_in_use(self, names: list[str]) -> dict[str, list[str]]:
        """Like lme4, drop a level that no complete row has: nothing could estimate its coefficient."""
        levels, encoder = {name: Levels(self._model.levels[name]) for name in names}, RowEncoder(self._model.spec)
        used = {name: np.zeros(len(own.names), np.bool_) for name, own in levels.items()}
        for fields in self():
            encoded = encoder.encode(fields)
            complete = ~np.isnan(encoded.rows.y)
            complete[list(encoded.faults)] = False
            for name, own in levels.items():
                column = fields.field(name).take(np.flatnonzero(complete))
                used[name][[own.code(value) for value in set(map(as_text, column.values()))]] = True
            if all(each.all() for each in used.values()):
                break
        return {
            name: [own.names[at] for at in np.flatnonzero(used[name])]
            for name, own in levels.items()
            if used[name].any()
        }
