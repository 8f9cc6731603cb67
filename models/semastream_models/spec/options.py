"""The options that every model kind takes."""

import re
from typing import Annotated, Any, ClassVar, Literal
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, field_validator, model_validator

from semastream_models.spec.times import TimeUnit
from semastream_models.text import as_text

_SECONDS = {"ms": 0.001, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400, "w": 604800}
_SECONDS |= {"second": 1, "minute": 60, "hour": 3600, "day": 86400, "week": 604800}


PredictionField = Literal[
    "n", "observed", "predicted", "lower", "upper", "population", "updated", "effects", "membership", "groups",
    "probabilities", "drift", "tail", "time", "version",
]  # fmt: skip


def seconds(duration: Any) -> Any:
    """A duration in words as seconds. Anything else is left for its own check.

    >>> seconds("90m"), seconds("2 days"), seconds(5)
    (5400.0, 172800.0, 5)
    """
    if not isinstance(duration, str) or re.fullmatch(r"[\d.e+]+", duration):
        return duration
    match = re.fullmatch(r"\s*(\d+\.?\d*)\s*(ms|s|[a-z]+?)s?\s*", duration)
    if not match or match[2] not in _SECONDS:
        raise ValueError(f'{duration!r} is neither a number nor a duration such as "90m" or "7d"')
    return float(match[1]) * _SECONDS[match[2]]


Duration = Annotated[float, BeforeValidator(seconds), Field(gt=0)]


class Options(BaseModel):
    """A kind extends this class with its own options."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    adjustable: ClassVar[frozenset[str]] = frozenset(
        {"learn", "outliers", "time_unit", "defaults", "other", "expire_after", "fields"}
    )
    """The options that may change while stored state is kept."""
    can_drift: ClassVar[bool] = True

    id: str | None = None
    """What names the individual: one of the grouping factors, or a field if the formula has no random term."""
    half_life: Duration | None = None
    """After how many events, or how many seconds of `time`, an event has half its weight."""
    time: str | None = None
    """The field that holds an event's time."""
    drift: bool = False
    """Whether each individual has a part that wanders in time, besides a stable one."""
    expire_after: Duration | None = None
    """After how many seconds without an event an individual or a level is retired."""
    fields: tuple[PredictionField, ...] | None = None
    """What a prediction holds besides its model, id and source, if not the usual."""
    learn: Literal["all", "individuals"] = "all"
    """With "individuals" the global parameters stay as they are."""
    outliers: Literal["hold", "learn"] = "hold"
    """Whether an event that is grossly implausible is held back, or believed like any other."""
    weights: str | None = None
    """The field, or an expression such as 1/variance, that gives each event's prior weight, as in lme4."""
    constants: dict[str, dict[str, float | list[float]]] = {}
    """What calls such as scale(x) have taken from data, under each call as R prints it."""
    time_unit: TimeUnit = "auto"
    """The unit of times that come as numbers. With "auto" their size tells it, and a small number is in seconds."""
    time_zone: str = "UTC"
    """The zone of hour(), weekday() and month(), and of a time whose text names none."""
    remember: tuple[str, ...] = ()
    """Fields that an event may leave out: the individual's last value is used."""
    defaults: dict[str, bool | int | float | str] = {}
    """Values for fields that are missing and not remembered."""
    other: dict[str, str] = {}
    """For a factor's field, the level that an undeclared one counts as."""

    @property
    def sequential(self) -> bool:
        """Whether the method is a paper's, which is sequential by definition: all its events go to one shard."""
        return getattr(self, "method", None) == "paper"

    @field_validator("time_zone")
    @classmethod
    def _known_zone(cls, zone: str) -> str:
        try:
            return zone if zone == "UTC" else ZoneInfo(zone).key
        except (ZoneInfoNotFoundError, ValueError, OSError):
            raise ValueError(f'{zone!r} is not a time zone: give a name such as "Europe/Amsterdam"') from None

    @field_validator("other", mode="before")
    @classmethod
    def _levels_as_text(cls, given: Any) -> Any:
        return {field: as_text(level) for field, level in given.items()} if isinstance(given, dict) else given

    @model_validator(mode="before")
    @classmethod
    def _duration_needs_time(cls, given: Any) -> Any:
        half_life = given.get("half_life") if isinstance(given, dict) else None
        if isinstance(half_life, str) and given.get("time") is None and re.search(r"\d\s*[a-z]+\s*$", half_life):
            raise ValueError("a half_life given as a duration needs `time`, the field that holds each event's time")
        return given
