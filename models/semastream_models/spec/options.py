"""The options that every model kind takes."""

import re
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

_SECONDS = {"ms": 0.001, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400, "w": 604800}
_SECONDS |= {"second": 1, "minute": 60, "hour": 3600, "day": 86400, "week": 604800}


def _seconds(duration: str) -> float:
    match = re.fullmatch(r"\s*(\d+\.?\d*)\s*(ms|s|[a-z]+?)s?\s*", duration)
    if not match or match[2] not in _SECONDS:
        raise ValueError(f'half_life {duration!r} is neither a number of events nor a duration such as "90m" or "7d"')
    return float(match[1]) * _SECONDS[match[2]]


class Options(BaseModel):
    """A kind extends this class with its own options."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    adjustable: ClassVar[frozenset[str]] = frozenset({"learn", "outliers"})
    """The options that may change while stored state is kept."""

    id: str | None = None
    """The field that names the individual, for a formula without a random term."""
    half_life: Annotated[float, Field(gt=0)] | None = None
    """After how many events, or how many seconds of `time`, an event has half its weight."""
    time: str | None = None
    """The field that holds an event's time."""
    learn: Literal["all", "individuals"] = "all"
    """With "individuals" the global parameters stay as they are."""
    outliers: Literal["hold", "learn"] = "hold"
    """Whether an event that is grossly implausible is held back, or believed like any other."""

    @property
    def sequential(self) -> bool:
        """Whether the method is a paper's, which is sequential by definition: all its events go to one shard."""
        return getattr(self, "method", None) == "paper"

    @model_validator(mode="before")
    @classmethod
    def _read_duration(cls, given: Any) -> Any:
        half_life = given.get("half_life") if isinstance(given, dict) else None
        if not isinstance(half_life, str) or re.fullmatch(r"[\d.e+]+", half_life):
            return given
        seconds = _seconds(half_life)
        if given.get("time") is None:
            raise ValueError("a half_life given as a duration needs `time`, the field that holds each event's time")
        return {**given, "half_life": seconds}

    @model_validator(mode="after")
    def _time_needs_half_life(self) -> Self:
        if self.time is not None and self.half_life is None:
            raise ValueError("`time` has no effect without a half_life")
        return self
