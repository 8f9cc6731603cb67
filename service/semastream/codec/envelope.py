"""The envelope of every stored structure: a format version, a CRC-32, then MessagePack."""

import struct
import zlib
from typing import TypeVar

import msgspec

from semastream_models.runtime import FORMAT

T = TypeVar("T")

_HEADER = struct.Struct("<BI")


class UnreadableError(Exception):
    """The stored bytes cannot be trusted. The message completes "the snapshot ...", "the record ..." and the like."""


def check_format(version: int) -> None:
    if version > FORMAT:
        raise UnreadableError(f"has format {version}, and this release reads up to {FORMAT}: run the newer release")


def encode_envelope(value: object) -> bytes:
    body = msgspec.msgpack.encode(value)
    return _HEADER.pack(FORMAT, zlib.crc32(body)) + body


def decode_envelope(sealed: bytes, kind: type[T]) -> T:
    if len(sealed) < _HEADER.size:
        raise UnreadableError("is corrupt: it is cut short")
    version, checksum = _HEADER.unpack_from(sealed)
    check_format(version)
    body = memoryview(sealed)[_HEADER.size :]
    if version < 1 or zlib.crc32(body) != checksum:
        raise UnreadableError("is corrupt: its checksum is wrong")
    try:
        return msgspec.msgpack.decode(body, type=kind)
    except (msgspec.DecodeError, ValueError) as error:
        raise UnreadableError(f"is corrupt: {error}") from None
