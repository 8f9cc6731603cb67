"""Opening a file as text: whether it is compressed, which encoding it has, and what it plainly is not."""

import codecs
import gzip
import io
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import BinaryIO, NamedTuple, cast

from semastream.errors import FatalError

GZIP, PARQUET = b"\x1f\x8b", b"PAR1\x15"
MAX_LINE = 1 << 24
"""The most characters in a row. A small gzip file can hold a line that would fill the memory."""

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
    b"\x28\xb5\x2f\xfd": "compressed with zstd",
    b"\xfd7zXZ": "compressed with xz",
    b"BZh9": "compressed with bzip2",
    b"ARROW1": "an Arrow or Feather file",
    b"Obj\x01": "an Avro file",
    b"X\n\x00\x00\x00": "an R data file",
    b"RDX3": "an R data file",
    GZIP: "compressed twice",
    PARQUET: "a Parquet file inside gzip",
}


def is_parquet(path: Path) -> bool:
    """Whatever its name, and any folder. This is the first look at a file, so it refuses one that cannot be read."""
    try:
        if path.is_dir():
            return True
        if path.exists() and not path.is_file():
            raise FatalError(f"{path} is not a regular file, and it has to be read twice: save the data to one")
        with path.open("rb") as file:
            return file.read(len(PARQUET)) == PARQUET
    except OSError as error:
        raise FatalError(f"cannot read {path}: {error.strerror}") from None


def require_pyarrow(path: Path) -> None:
    if find_spec("pyarrow") is None:
        raise FatalError(f"{path} is Parquet, which needs the parquet extra: pip install '.[parquet]' in the checkout")


def parquet_files(path: Path) -> list[Path]:
    """The file, or those in a folder as Spark and Hive write one. A number in a name sorts by its size."""
    if not path.is_dir():
        return [path]
    if any((path / log).is_dir() for log in ("_delta_log", ".hoodie")) or any(path.glob("metadata/*.metadata.json")):
        raise FatalError(f"{path} is a Delta, Hudi or Iceberg table, whose files also hold deleted rows: export it")
    found = {each: each.relative_to(path) for each in path.rglob("*") if each.is_file()}
    # Spark's _SUCCESS, its checksums, and the work of a job that did not finish.
    files = [each for each, own in found.items() if not any(re.match(r"[._][^=]*$", part) for part in own.parts)]
    other = next((each for each in files if not is_parquet(each)), None)
    if other or not files:
        problem = f"{found[other]} is none" if other else "this one is empty"
        raise FatalError(f"{path} is a folder: one is read only if it holds Parquet files alone, and {problem}")
    return sorted(files, key=lambda each: re.sub(r"\d+", lambda digits: digits[0].zfill(20), str(found[each])))


def parquet_rows(path: Path) -> int:
    files = parquet_files(path)
    require_pyarrow(path)
    import pyarrow.parquet

    try:
        return sum(pyarrow.parquet.read_metadata(each).num_rows for each in files)
    except (pyarrow.ArrowException, OSError) as error:
        raise FatalError(f"{path} is a Parquet file that is damaged or cut short: {error}") from None


@contextmanager
def _open_bytes(path: Path) -> Iterator[tuple[BinaryIO, BinaryIO]]:
    """The file's content, decompressed if need be, and the file itself."""
    with path.open("rb") as stored:
        try:
            yield (cast(BinaryIO, gzip.GzipFile(fileobj=stored)) if stored.peek(2).startswith(GZIP) else stored), stored
        except (EOFError, gzip.BadGzipFile, zlib.error) as error:
            raise FatalError(f"{path} is a gzip file that is damaged or cut short: {error}") from None


def head(path: Path, size: int) -> bytes:
    """The first bytes of the content."""
    with _open_bytes(path) as (content, _):
        return content.read(size)


def detect_encoding(path: Path, given: str | None) -> str:
    """The encoding that the file marks, or else the one given, or else UTF-8."""
    start = head(path, 4096)
    for magic, what in _NOT_TEXT.items():
        if start.startswith(magic):
            raise FatalError(f"{path} is {what}: save it as CSV, TSV or JSON Lines, with or without gzip, or Parquet")
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    if given is not None:
        try:
            io.TextIOWrapper(io.BytesIO(), given)
        except LookupError:
            raise FatalError(f"--encoding {given} is not an encoding that Python knows: try cp1252") from None
        return given
    if 8 * start.count(0) > len(start):
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    return "utf-8"


class Text(NamedTuple):
    """An open text file."""

    path: Path
    content: io.TextIOWrapper
    stored: BinaryIO
    size: int

    def read_block(self, size: int) -> str:
        """So many characters, and the rest of the last line."""
        return self.content.read(size) + next(self.lines(), "")

    def lines(self, *, one_row: bool = False) -> Iterator[str]:
        """The next lines. For `one_row`, the limit holds for all of them together."""
        room = MAX_LINE
        while line := self.content.readline(room + 1):
            if len(line) > room:
                raise FatalError(
                    f"{self.path} has a row of over {MAX_LINE:,} characters, which is the limit: "
                    "see that each row ends with a line break, and that every quote is closed"
                )
            room -= len(line) * one_row
            yield line

    @property
    def share_read(self) -> float:
        return self.stored.tell() / max(self.size, 1)


@contextmanager
def open_text(path: Path, encoding: str) -> Iterator[Text]:
    """Bytes that the encoding does not cover become lone surrogates, and matter only in a cell that is used."""
    with _open_bytes(path) as (content, stored):
        try:
            text = io.TextIOWrapper(content, encoding, errors="surrogateescape", newline="")
            yield Text(path, text, stored, path.stat().st_size)
        except UnicodeError as error:
            raise FatalError(f"{path} is not {encoding} text throughout: {error}") from None


def is_garbled(text: str) -> bool:
    try:
        text.encode()
    except UnicodeEncodeError:
        return True
    return False


def unknown_code_page(path: Path, line: int, text: str) -> FatalError:
    western = text.encode(errors="surrogateescape").decode("cp1252", errors="replace")
    return FatalError(
        f"{path} line {line} is not UTF-8, and a file does not say which code page it has. "
        f"If {western!r} is right, add --encoding cp1252. Others are cp1250, cp1251 and cp932."
    )
