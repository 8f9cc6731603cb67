"""The bodies of requests for predictions and rankings, checked and coded."""

import re
from collections.abc import Sequence
from enum import StrEnum
from typing import Any, NamedTuple

import msgspec
import numpy as np
from pydantic import ValidationError

from semastream.codec.events.decoded import Events, Reason
from semastream.codec.events.decoder import OPERATION, Decoder
from semastream.codec.events.json_values import parse
from semastream.codec.events.payloads import Event, PayloadReader, fields_of
from semastream.config import Config, EventsConfig
from semastream_models.runtime import (
    Column,
    Fields,
    Floats,
    InvalidEventError,
    NumberColumn,
    ObjectColumn,
    ValueReason,
    ranking,
)

_LIST = re.compile(rb"\s*\[")
_BAD_REQUEST = "bad_request"


class RefusedError(Exception):
    """A body that cannot be answered. `index` is the position of the event or candidate that is at fault."""

    def __init__(self, reason: StrEnum | str, detail: str, field: str | None = None, index: int | None = None) -> None:
        super().__init__(detail)
        self.reason, self.field, self.index = reason, field, index


class Ranking(NamedTuple):
    candidates: Events | None
    """Each with the fields of the context."""
    values: Floats | None
    policy: ranking.Policy


class Questions:
    """Reads the requests for one model. An event without an id gets the id "", which nobody has."""

    def __init__(self, config: Config, name: str) -> None:
        model = config.models[name].model_copy(update={"when": {}, "outcome": None})
        self._name, self._spec, self._most = name, model.spec, config.http.max_candidates
        self._decoder = Decoder({name: model}, config.limits, EventsConfig(anonymous="predict"))
        plain = model.model_copy(update={"passthrough": ()})
        self._ranking_decoder = Decoder({name: plain}, config.limits, EventsConfig(anonymous="predict"))

    def events(self, body: bytes) -> Events | None:
        """One event or a list of them. None stands for an empty list."""
        if not is_list(body):
            return self._coded(fields_of([_read(self._decoder.reader, body)]), self._decoder)
        try:
            items = msgspec.json.decode(body, type=list[msgspec.Raw])
        except (msgspec.DecodeError, RecursionError) as error:
            raise RefusedError(Reason.INVALID_JSON, f"the body is not JSON: {error}") from None
        self._require_few(items)
        events = [_read(self._decoder.reader, bytes(item), index) for index, item in enumerate(items)]
        return self._coded(fields_of(events), self._decoder)

    def ranking(self, body: bytes) -> Ranking:
        try:
            request = parse(body, exact=False)
        except (ValueError, RecursionError) as error:
            raise RefusedError(Reason.INVALID_JSON, f"the body is not JSON: {error}") from None
        if not isinstance(request, dict):
            raise RefusedError(Reason.NOT_AN_OBJECT, "the body is not an object with `candidates`")
        context, candidates = request.pop("context", None), request.pop("candidates", None)
        try:
            policy = ranking.Policy.model_validate({key: own for key, own in request.items() if own is not None})
        except ValidationError as error:
            setting, detail = ranking.complaint(error)
            raise RefusedError(_BAD_REQUEST, detail, setting) from None
        if not isinstance(context, dict | None):
            raise RefusedError(_BAD_REQUEST, "context must be an object with fields", "context")
        if not isinstance(candidates, list):
            raise RefusedError(_BAD_REQUEST, "candidates must be a list", "candidates")
        self._require_few(candidates)
        events = _with_context(context or {}, candidates)
        values, faults = (
            ranking.read_values(self._spec, events, policy.value) if policy.value is not None else (None, {})
        )
        coded = self._coded(events, self._ranking_decoder)
        if coded and coded.ids and any(coded.ids) and not all(coded.ids):
            field = self._spec.id_fields[0]
            raise RefusedError(ValueReason.MISSING_FIELD, f"{field} is missing", field, coded.ids.index(""))
        for index, (field, fault) in sorted(faults.items()):
            raise RefusedError(fault.reason, f"{field} {fault}", field, index)
        return Ranking(coded, values, policy)

    def _require_few(self, items: Sequence[object]) -> None:
        if len(items) > self._most:
            raise RefusedError(Reason.TOO_LARGE, f"the list has {len(items)}, and http.max_candidates is {self._most}")

    def _coded(self, events: Fields, decoder: Decoder) -> Events | None:
        if not events.size:
            return None
        for index in np.flatnonzero(~events.field(OPERATION).absent()).tolist():
            detail = f"a lookup changes nothing, so it takes no {OPERATION}"
            raise RefusedError(Reason.UNKNOWN_OPERATION, detail, OPERATION, index)
        hidden, nothing = self._spec.response_fields, _nothing(events.size)
        unobserved = Fields(events.size, lambda name: nothing if name in hidden else events.field(name))
        decoded = decoder.decode_fields(unobserved, np.arange(events.size))
        for rejection in decoded.rejections:
            raise RefusedError(rejection.reason, rejection.detail, rejection.field, rejection.position)
        coded = decoded.events[self._name]
        for index in np.flatnonzero(~coded.rows.is_event).tolist():
            raise RefusedError(ValueReason.MISSING_FIELD, "the event has nothing but remembered fields", index=index)
        return coded._replace(rows=coded.rows.asked())


def is_list(body: bytes | bytearray) -> bool:
    return _LIST.match(body) is not None


def _read(reader: PayloadReader, body: bytes, index: int | None = None) -> Event:
    try:
        return reader.read(body) or {}
    except InvalidEventError as error:
        raise RefusedError(error.reason, str(error), index=index) from None


def _nothing(count: int) -> Column:
    return NumberColumn(np.full(count, np.nan))


def _with_context(context: Event, candidates: list[Any]) -> Fields:
    """The candidates as columns. What one of them lacks is taken from the context."""
    for index in (index for index, each in enumerate(candidates) if type(each) is not dict):
        raise RefusedError(Reason.NOT_AN_OBJECT, "it is not an object with fields", index=index)
    count, keys = len(candidates), {key.partition(".")[0] for key in set[str]().union(*candidates)}
    own, shared = fields_of(candidates), fields_of([context])

    def column(name: str) -> Column:
        (common,), given = shared.field(name).values(), name.partition(".")[0] in keys
        if common is None:
            return own.field(name) if given else _nothing(count)
        values = own.field(name).values() if given else [None] * count
        return ObjectColumn([common if value is None else value for value in values])

    return Fields(count, column)
