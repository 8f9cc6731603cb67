"""Values as text: to compare them, and in the tables of reports."""

import unicodedata
from collections.abc import Iterable, Sequence

# The signs of ASCII in the order of the Unicode collation algorithm. They come before digits and letters.
_SIGNS = {sign: at for at, sign in enumerate("\t _-,;:!?.'\"()[]{}@*/\\&#%`^+<=>|~$")}


def as_text(value: object) -> str | None:
    """The text by which a scalar is compared: 7, 7.0 and "7" are all "7"."""
    if isinstance(value, str):
        return value
    if isinstance(value, bool):
        return "true" if value else "false"
    if isinstance(value, float):
        return str(int(value)) if value.is_integer() else repr(value)
    return str(value) if isinstance(value, int) else None


def alphabetical(text: str) -> tuple[list[int], str, str]:
    """A key that sorts as R does in an English locale: by the letters, then their accents, then lower case first."""
    folded = unicodedata.normalize("NFD", text.casefold())
    letters = [_SIGNS.get(each, len(_SIGNS) + ord(each)) for each in folded if not unicodedata.combining(each)]
    return letters, folded, text.swapcase()


def number(value: object) -> str:
    """A cell: five significant digits for a float, NA for None."""
    if value is None:
        return "NA"
    if isinstance(value, float):
        return f"{value:.1f}" if 1e4 <= abs(value) < 1e12 else f"{value:.5g}"
    return printable(str(value))


def printable(text: str) -> str:
    """Text that cannot steer a terminal or break a line: such characters are spelt as escapes."""
    return text if text.isprintable() else "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text)


def table(header: Sequence[str], rows: Iterable[Sequence[object]], *, labels: int = 1) -> str:
    """Align a table as R prints one: the first `labels` columns to the left, the others to the right."""
    cells = [list(map(printable, header)), *([number(cell) for cell in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = (
        "  ".join(cell.ljust(widths[at]) if at < labels else cell.rjust(widths[at]) for at, cell in enumerate(row))
        for row in cells
    )
    return "\n".join(f" {line}".rstrip() for line in lines)
