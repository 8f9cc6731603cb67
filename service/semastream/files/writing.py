"""Simulated columns as events, and as files."""

import csv
from collections.abc import Iterable
from typing import TextIO

import msgspec

from semastream_models.simulate.scenario import Columns


def as_payloads(columns: Columns) -> list[bytes]:
    """One JSON object per row."""
    encode, rows = msgspec.json.Encoder().encode, zip(*(column.tolist() for column in columns.values()), strict=True)
    return [encode(dict(zip(columns, row, strict=True))) for row in rows]


def write_json_lines(file: TextIO, batches: Iterable[Columns]) -> None:
    for columns in batches:
        file.write(b"\n".join(as_payloads(columns)).decode() + "\n")
        file.flush()


def write_delimited(file: TextIO, batches: Iterable[Columns], delimiter: str) -> None:
    writer = csv.writer(file, delimiter=delimiter, lineterminator="\n")
    for count, columns in enumerate(batches):
        if count == 0:
            writer.writerow(columns)
        writer.writerows(zip(*(column.tolist() for column in columns.values()), strict=True))
