"""Values that are valid, and may not mean what they seem to."""

import re
from collections.abc import Iterator

import numpy as np

from semastream.codec.events.envelopes import ENVELOPE
from semastream.codec.events.trees import Tree
from semastream_models.runtime import Column, Fields, ModelSpec, shown

DECIMAL_ADVICE = (
    'Without a schema, Debezium sends a decimal in Base64: set the connector\'s decimal.handling.mode to "string"'
)

_BASE64 = re.compile(r"(?:[A-Za-z0-9+/]{4})*[A-Za-z0-9+/]{2}(?:[A-Za-z0-9+/]{2}|[A-Za-z0-9+/]=|==)")
_NO_WORD = re.compile(r"=|.[A-Z].*[a-z]|[a-z].*[A-Z]")
_OFFSET = re.compile(r"\d:\d\d[\d.:]*[-+](?!00:?00|00$)\d\d(?::?\d\d)?$")
_DAYS_UNTIL_2200 = 84_006
_SAMPLE = 20


def is_encoded_decimal(value: object) -> bool:
    """Whether it looks like one that has lost its schema."""
    if isinstance(value, dict):
        return value.keys() == {"scale", "value"}
    return isinstance(value, str) and bool(_BASE64.fullmatch(value) and _NO_WORD.search(value))


class Doubts:
    """About one model's fields. Only the first values of each are looked at, but every batch's schema."""

    def __init__(self, spec: ModelSpec, *, debezium: bool) -> None:
        self._options, self._debezium, self._fields = spec.options, debezium, spec.fields
        self._calendar = {each.field for each in spec.design.program.inputs if each.reading == "time"}
        self._times = self._calendar | ({spec.options.time} if debezium or spec.options.drift else set())
        self._unseen = [name for name in spec.fields if debezium or name in self._times]

    def about(self, events: Fields) -> Iterator[str]:
        for name in self._fields:
            if isinstance(column := events.field(name), Tree) and column.has_default():
                yield (
                    f"{name} may be NULL and has a default, which Kafka Connect sends in place of NULL, so that it is "
                    "learned. Give the connector value.converter.replace.null.with.default = false, if it lacks that. "
                    "If its converter has no such setting, drop the column's default"
                )
        for name in list(self._unseen):
            if len(present := np.flatnonzero(~(column := events.field(name)).absent())):
                self._unseen.remove(name)
                yield from self._about_first(name, column.take(present[:_SAMPLE]))

    def _about_first(self, name: str, first: Column) -> Iterator[str]:
        values, numbers = first.values(), first.numbers()
        if name in self._calendar and self._options.time_zone == "UTC" and _OFFSET.search(str(values[0])):
            yield (
                f"{name} has times such as {values[0]!r:.50}, whose hour, weekday and month are taken in UTC. "
                "For those of its own zone, set time_zone"
            )
        elif name not in self._times or name.startswith(ENVELOPE) or np.isnan(numbers).any():
            if self._debezium and 2 * sum(map(is_encoded_decimal, values)) > len(values):
                yield f"{name} has values such as {shown(values[0])}, which are read as text. {DECIMAL_ADVICE}"
        elif (np.abs(numbers) <= _DAYS_UNTIL_2200).all():
            if self._options.time_unit == "auto":
                yield (
                    f"{name} has values such as {shown(values[0])}, which are read as seconds into 1 January 1970. "
                    'If they count days since 1970, set time_unit = "days". A spreadsheet\'s dates count from 1900: '
                    "save those as 2024-01-31"
                )
        elif self._debezium and self._options.time_zone != "UTC":
            yield (
                f"{name} comes as a number, which is read as a moment in UTC. Without a schema, Debezium writes a "
                "timestamp that has no zone so too, and time_zone then moves its hour: keep time_zone at UTC for such "
                "a column, or set the connector's value.converter.schemas.enable to true"
            )
