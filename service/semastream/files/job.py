"""A file with the config that it is to run under."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence, Set
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from semastream.codec.events.decoded import Decoded, Rejection
from semastream.codec.events.decoder import OPERATION, Decoder
from semastream.config import Config, with_environment
from semastream.errors import FatalError
from semastream.files.blocks import Block
from semastream.files.cells import Missing
from semastream.files.completion import Draft, candidates
from semastream.files.json_lines import JsonLines
from semastream.files.notation import Notation
from semastream.files.reading import Reading
from semastream.files.rejections import Rejected
from semastream.files.source import Batch, Source
from semastream.files.survey import CellTally, Report, Survey
from semastream.files.tables import Delimited
from semastream.files.text import detect_encoding, is_parquet, open_text, parquet_files, require_pyarrow
from semastream_models import Formula, ModelError
from semastream_models.runtime import Fields, ObjectColumn, ValueReason, better_kind

_FIRST_CELLS = 100
_ROUNDED_ID = re.compile(r"\d[.,]\d+E\+\d\d")


class Chunk(NamedTuple):
    batch: Batch
    decoded: Decoded


def _ignore(_: float) -> None:
    return None


class Job:
    def __init__(self, config: Config, source: Source, reading: Reading) -> None:
        self.config, self.source, self._reading = config, source, reading
        self.rejected = Rejected(source.position)
        self.accepted: Counter[str] = Counter()
        """By model, the rows so far that it took."""
        self.found: dict[str, dict[str, Any]] = {}
        """By model, its settings with what was read from the file."""
        self._notes: dict[str, str] = {}
        """By subject."""
        self.has_responses = False
        """Whether some row so far had one, or got one from another file."""
        self._duplicates = 0

    @staticmethod
    def for_service(path: Path, config: Config, report: Report = _ignore, **notation: Any) -> "Job":
        """Survey a file for a config that stays as it is. The keywords are those of `Notation`."""
        source = _open_source(path, config, _fields(config), Notation(**notation))
        survey = Survey(source, _reading(config), (), Notation(**notation), report)
        _require_covariates(config, source)
        return Job(config, source, survey.reading(_reading(config)))

    @staticmethod
    def open(path: Path, settings: Mapping[str, Any], report: Report = _ignore, **notation: Any) -> "Job":
        """Survey a file for models to learn from, and read from it what their settings leave open."""
        draft = Draft(with_environment(settings))
        config = draft.config()
        source = _open_source(path, config, _fields(config), Notation(**notation))
        open_ = {name for model in config.models.values() for name in candidates(model)}
        survey = Survey(source, _reading(config), open_, Notation(**notation), report)
        _require_covariates(config, source)
        _require_any(source, [[] if own.outcome else own.spec.response_fields for own in config.models.values()])
        try:
            notes = [note for name in config.models for note in draft.complete(name, source, survey, report)]
        except ModelError as error:
            raise FatalError(f"{path}: {error}") from None
        notes += [
            f"{path} has no column {field!r} to pass through"
            for model in config.models.values()
            for field in model.passthrough
            if field not in source.names and not isinstance(source, JsonLines)
        ]
        config = draft.config(final=True)
        job = Job(config, source, survey.reading(_reading(config)))
        job.found, job._notes = draft.settings["models"], {note: note for note in notes}
        return job

    def copy(self) -> "Job":
        """For a pass that leaves this job's counts as they are."""
        return Job(self.config, self.source, self._reading)

    def date_columns(self) -> list[str]:
        """Those whose first cells are all dates or timestamps."""
        names, missing = list(filter(None, self.source.names)), Missing(self._reading.missing)
        tallies = [CellTally(name, missing) for name in names]
        for block in islice(self.source.blocks(names), 1):
            for tally in tallies:
                column = block.columns[tally.name]
                tally.add(column.take(np.arange(min(len(block.lines), _FIRST_CELLS))), self._reading.decimal)
        return [tally.name for tally in tallies if tally.dates and not (tally.numbers or tally.words)]

    def doubts(self) -> list[str]:
        """How the file was read, where a person might have meant something else."""
        return list(self._notes.values())

    def count_rows(self, report: Report = _ignore) -> int:
        """Read the whole file, so that a fault which ends the reading shows before any row is used."""
        count = 0
        for batch in self.source.batches(self._wanted(), self._reading):
            count += batch.block.size
            report(batch.block.share_read)
        return count

    def _wanted(self) -> list[str]:
        return [name for name in self.source.names if name in _fields(self.config)]

    def chunks(self, *, every_column: bool = False) -> Iterator[Chunk]:
        """The file, decoded as the router would decode it. The counts of accepted and rejected rows start anew.

        With `every_column` the rows are to be sent, so their duplicates are left for the service to drop.
        """
        self.rejected, self.accepted, self._duplicates = Rejected(self.source.position), Counter(), 0
        decoder = Decoder(self.config.models, self.config.limits, self.config.events, note=self._note)
        names = list(filter(None, self.source.names)) if every_column else self._wanted()
        batches = self.source.batches(names, self._reading)
        seen: dict[str, dict[int, float]] = defaultdict(dict)
        for chunk in _one_ahead(Chunk(batch, batch.decode(decoder)) for batch in batches):
            if not every_column:
                chunk = chunk._replace(decoded=self._without_duplicates(chunk.decoded, seen))
            self._count(chunk.batch.block, chunk.decoded)
            yield chunk

    def _note(self, note: str) -> None:
        self._notes[note] = note

    def _without_duplicates(self, decoded: Decoded, seen: Mapping[str, dict[int, float]]) -> Decoded:
        """`seen` has, by model and identity, the time of the event that counted. Without a time, all are at once."""
        if decoded.identities is None:
            return decoded
        kept, dropped = {}, set()
        for name, events in decoded.events.items():
            first, rows = seen[name], []
            pairs = zip(decoded.identities[events.positions].tolist(), events.rows.time.tolist(), strict=True)
            for row, (identity, time) in enumerate(pairs):
                if identity and abs(time - first.get(identity, np.inf)) <= self.config.events.duplicates_within:
                    dropped.add(events.positions[row])
                else:
                    first[identity] = time
                    rows.append(row)
            kept[name] = events.take(np.array(rows, np.int64))
        self._duplicates += len(dropped)
        if dropped:
            self._notes["duplicates"] = f"rows that repeat an earlier event are skipped: {self._duplicates}"
        return decoded._replace(events=kept)

    def _count(self, block: Block, decoded: Decoded) -> None:
        self.rejected.add_block(block, decoded.rejections)
        self._note_marks(block, decoded.rejections)
        for name, events in decoded.events.items():
            if not self.accepted[name] and (advice := better_kind(self.config.models[name].spec, events.rows.y)):
                self._note(advice)
            self.accepted[name] += len(events.positions)
            self.has_responses |= not np.isnan(events.rows.y).all()
            for rounded in filter(_ROUNDED_ID.fullmatch, (events.ids or ())[:100]):
                note = f"a spreadsheet has rounded ids such as {rounded}, which merges individuals: export them as text"
                self._notes.setdefault("rounded ids", note)

    def _note_marks(self, block: Block, rejections: Sequence[Rejection]) -> None:
        """A word such as null may be a real id or level."""
        for field in {each.field or "" for each in rejections if each.reason == ValueReason.MISSING_FIELD}:
            if field in block.columns and field not in self._reading.numeric and self._reading.missing is None:
                rows = np.array([each.position for each in rejections if each.field == field])
                for mark in block.columns[field].take(rows).distinct()[0]:
                    if mark not in ("", "NA") and mark in Missing():
                        self.rejected.marks[field] = self._notes[f"marks in {field}"] = (
                            f"{mark!r} in {field} is read as missing. If it is a value, list the marks that do mean "
                            "missing, as in --missing NA"
                        )

    def check_rows(self, report: Report = _ignore) -> int:
        """Decode the whole file, only to learn which rows are rejected. Returns how many rows it has."""
        count = 0
        for batch, _ in self.chunks():
            count += batch.block.size
            report(batch.block.share_read)
        return count

    @property
    def is_usable(self) -> bool:
        """After a pass: whether some model had a row to learn from."""
        return self.has_responses and self.accepted.total() > 0

    def require_usable_rows(self) -> None:
        """After a pass: refuse a file from which no model could learn anything."""
        path, rejected = self.source.path, self.rejected
        if self.is_usable:
            return
        if self.accepted.total():
            model = self.config.models[next(iter(self.accepted))]
            label, remedy = model.spec.design.formula.response, "give --outcomes" if model.outcome else "fill it in"
            rest = f" The other rows were rejected. {rejected.cause_and_remedy()}" if rejected.reasons else ""
            raise FatalError(f"{label} is missing in every usable row of {path}: {remedy}, or model another.{rest}")
        if rejected.reasons:
            raise FatalError(f"every row of {path} was rejected. {rejected.cause_and_remedy()}")
        raise FatalError(f"{path} has no rows of data: export it again")


def _one_ahead(chunks: Iterator[Chunk]) -> Iterator[Chunk]:
    """Another thread reads the next chunk while this one is used. pyarrow and the kernels both release the GIL."""
    with ThreadPoolExecutor(1) as reader:
        pending = reader.submit(next, chunks, None)
        while (chunk := pending.result()) is not None:
            pending = reader.submit(next, chunks, None)
            yield chunk


def _require_covariates(config: Config, source: Source) -> None:
    """A file of forgets needs none."""
    if OPERATION not in source.names:
        _require_any(source, [[*model.spec.required_fields, *model.when] for model in config.models.values()])


def _require_any(source: Source, choices: Sequence[Sequence[str]]) -> None:
    """The file must have all the fields of some model."""
    if lacking := min(([name for name in fields if name not in source.names] for fields in choices), key=len):
        raise source.missing(lacking[0])


def _fields(config: Config) -> list[str]:
    """All that is read of an event."""
    names = [OPERATION, config.events.id_field, *(name for model in config.models.values() for name in model.fields)]
    return list(dict.fromkeys(filter(None, names)))


def _reading(config: Config) -> Reading:
    reading = Reading.of(model.spec for model in config.models.values())
    matches = {model.outcome.match for model in config.models.values() if model.outcome}
    return replace(reading, ids=reading.ids | matches)


def read_columns(
    path: Path, config: Config, ids: Set[str], numeric: Set[str], needed: Sequence[str], **notation: Any
) -> tuple[Source, Iterator[tuple[Block, Fields]]]:
    """Some columns of a file that holds no model's events. It must have those that are `needed`."""
    source = _open_source(path, config, sorted(ids | numeric), Notation(**notation))
    _require_any(source, [needed])
    reading = Reading(frozenset(ids), {}, frozenset(numeric))
    reading = Survey(source, reading, (), Notation(**notation), _ignore).reading(reading)

    def fields(batch: Batch) -> Fields:
        return Fields(len(batch.block.lines), lambda name: ObjectColumn(batch.values(name)))

    batches = source.batches([name for name in source.names if name in ids | numeric], reading)
    return source, ((batch.block, fields(batch)) for batch in batches)


def formula_settings(formula: str, kind: str = "sema", id_field: str | None = None, **options: Any) -> dict[str, Any]:
    """The settings that --formula stands for: one model, named after its response."""
    try:
        response = Formula.parse(formula).response
    except ModelError as error:
        raise FatalError(f"--formula: {error}") from None
    name = re.sub(r"[^A-Za-z0-9._-]+", "_", response).strip("_")[:100] or "model"
    given = {key: value for key, value in {"id": id_field, **options}.items() if value is not None}
    return {"models": {name: {"kind": kind, "formula": formula} | given}}


def _open_source(path: Path, config: Config, wanted: Sequence[str], notation: Notation) -> Source:
    """Open a CSV, TSV, JSON Lines or Parquet file, whatever its name."""
    if is_parquet(path):
        files = parquet_files(path)
        require_pyarrow(path)
        from semastream.files.parquet import Parquet

        return Parquet(path, files, wanted)
    encoding = detect_encoding(path, notation.encoding)
    with open_text(path, encoding) as file:
        start = file.content.read(4096).lstrip()
    if start.startswith("[") and start[1:].lstrip().startswith("{"):
        raise FatalError(f"{path} is one JSON array: write one object on each line, for example with `jq -c '.[]'`")
    if start.startswith("{") or (start and {".jsonl", ".ndjson"} & set(map(str.lower, path.suffixes))):
        if notation.missing is not None:
            raise FatalError(f"--missing is for tables, and {path} is JSON Lines, where only null is missing")
        return JsonLines(path, encoding, wanted, config)
    return Delimited(path, encoding, wanted)
