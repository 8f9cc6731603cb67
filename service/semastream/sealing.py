"""The envelope of every stored structure: a format version, a CRC-32, then MessagePack."""

import struct
import zlib
from typing import TypeVar

import msgspec

T = TypeVar("T")

FORMAT = 1

_HEADER = struct.Struct("<BI")


class Unreadable(Exception):
    """Stored bytes cannot be trusted. The message completes "the snapshot ...", "the record ..." and the like."""


def check_format(version: int) -> None:
    if version > FORMAT:
        raise Unreadable(f"has format {version}, and this release reads up to {FORMAT}: run the newer release")


def seal(value: object) -> bytes:
    body = msgspec.msgpack.encode(value)
    return _HEADER.pack(FORMAT, zlib.crc32(body)) + body


def unseal(sealed: bytes, kind: type[T]) -> T:
    if len(sealed) < _HEADER.size:
        raise Unreadable("is corrupt: it is cut short")
    version, checksum = _HEADER.unpack_from(sealed)
    check_format(version)
    body = memoryview(sealed)[_HEADER.size :]
    if version < 1 or zlib.crc32(body) != checksum:
        raise Unreadable("is corrupt: its checksum is wrong")
    try:
        return msgspec.msgpack.decode(body, type=kind)
    except (msgspec.DecodeError, ValueError) as error:
        raise Unreadable(f"is corrupt: {error}") from None
