"""A replay's predictions, written in the order of the file's rows."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from semastream.codec import predictions
from semastream.codec.events.decoded import Events
from semastream.config import ModelConfig
from semastream.files.outputs import flatten, passthrough_columns, stack
from semastream.files.writing import Table, format_of, open_output, table_writer, write_lines
from semastream_models.runtime import Applied, Ints, select


class Predicted(NamedTuple):
    """One model's predictions for a chunk."""

    model: str
    events: Events
    made: Applied
    source: predictions.Source


PredictionWriter = Callable[[Sequence[Predicted]], None]


@contextmanager
def prediction_writer(path: Path, models: Mapping[str, ModelConfig]) -> Iterator[PredictionWriter]:
    """As the service's own messages, or as a table whose columns are their fields, by the file's name."""
    if format_of(path) == "jsonl":
        with open_output(path) as file:
            yield partial(_write_messages, file)
    else:
        with table_writer(path) as write:
            yield partial(_write_table, write, models)


def _file_order(parts: Sequence[Predicted]) -> Ints:
    return np.concatenate([part.events.positions for part in parts]).argsort(kind="stable")


def _write_messages(file: BinaryIO, parts: Sequence[Predicted]) -> None:
    messages = [
        message
        for name, events, made, source in parts
        if len(events.positions)
        for message in predictions.encode(name, events.ids, made, source, events.passthrough)
    ]
    write_lines(file, select(messages, _file_order(parts)))


def _write_table(write: Callable[[Table], None], models: Mapping[str, ModelConfig], parts: Sequence[Predicted]) -> None:
    """Each chunk has a part for every model, if only an empty one, so that the columns are always the same."""
    table, order = stack([_table(part, models[part.model].passthrough) for part in parts]), _file_order(parts)
    write({name: column[order] for name, column in table.items()})


def _table(part: Predicted, passthrough: Sequence[str]) -> Table:
    name, events, made, source = part
    fields = predictions.columns(name, events.ids, made, source)
    copies = passthrough_columns(passthrough, events.passthrough or ())
    return flatten(fields | {"held": made.held_reasons()} | copies, len(events.positions))
