"""What the user may have to say about how a file is written."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

Decimal = Literal["point", "comma"]
DateOrder = Literal["dmy", "mdy"]


class Notation(NamedTuple):
    """None leaves it to the file, which is refused if it could be read in two ways."""

    encoding: str | None = None
    decimal: Decimal | None = None
    dates: DateOrder | None = None
    missing: Sequence[str] | None = None
    """The marks for a missing value, in place of the usual ones. Each may hold several, with commas between."""
