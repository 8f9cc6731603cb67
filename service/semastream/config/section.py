"""What the tables of the config have in common."""

from typing import Annotated, Any

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
)

from semastream_models.runtime import as_text


def scalar_as_text(value: Any) -> Any:
    """TOML's 7 and true as the text that an event's 7 and true are compared as."""
    return as_text(value) or value


def _plain(name: str) -> str:
    if not (0 < len(name) <= 200 and name.isascii() and all(c.isalnum() or c in "._-" for c in name)):
        raise ValueError("use up to 200 letters, digits, dots, hyphens and underscores")
    return name


Name = Annotated[str, AfterValidator(_plain)]
Text = Annotated[str, BeforeValidator(scalar_as_text)]
Count = Annotated[int, Field(gt=0)]
Seconds = Annotated[float, Field(gt=0, le=3600)]


class Section(BaseModel):
    """A table of the config. Unknown keys are errors."""

    model_config = ConfigDict(extra="forbid", frozen=True, hide_input_in_errors=True)
