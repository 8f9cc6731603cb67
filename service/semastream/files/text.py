"""Opening a file as text: which encoding it has, and what it plainly is not."""

import codecs
import io
from pathlib import Path

from semastream.errors import FatalError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_NOT_TEXT = {
    b"PK\x03\x04": "an Excel workbook or a zip archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"\x1f\x8b": "compressed with gzip",
    b"PAR1\x15": "a Parquet file",
}


def detect_encoding(path: Path, given: str | None) -> str:
    """The encoding that the file marks, or else the one given, or else UTF-8."""
    try:
        if path.exists() and not path.is_file():
            raise FatalError(f"{path} is not a regular file, and it has to be read twice: save the data to one")
        with path.open("rb") as file:
            head = file.read(4096)
    except OSError as error:
        raise FatalError(f"cannot read {path}: {error.strerror}") from None
    for magic, what in _NOT_TEXT.items():
        if head.startswith(magic):
            raise FatalError(f"{path} is {what}: save it as CSV, TSV or JSON Lines")
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    if given is not None:
        try:
            io.TextIOWrapper(io.BytesIO(), given)
        except LookupError:
            raise FatalError(f"--encoding {given} is not an encoding that Python knows: try cp1252") from None
        return given
    if 8 * head.count(0) > len(head):
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return "utf-8"


def open_text(path: Path, encoding: str) -> io.TextIOWrapper:
    """Bytes that the encoding does not cover become lone surrogates, and matter only in a cell that is used."""
    return path.open(encoding=encoding, errors="surrogateescape", newline="")


def is_garbled(text: str) -> bool:
    return not text.isascii() and any("\udc80" <= character <= "\udcff" for character in text)


def unknown_code_page(path: Path, line: int, text: str) -> FatalError:
    western = text.encode(errors="surrogateescape").decode("cp1252", errors="replace")
    return FatalError(
        f"{path} line {line} is not UTF-8, and a file does not say which code page it has. "
        f"If {western!r} is right, add --encoding cp1252. Others are cp1250, cp1251 and cp932."
    )
