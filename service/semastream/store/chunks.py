"""A large attachment is stored in chunks beside its record, so that an event writes only the chunk that it changed.

The record then has, in the attachment's place, the checksum of each chunk.
"""

import zlib
from collections.abc import Iterator, Mapping

import msgspec

from semastream_models.runtime import Changes, Records

_SIZE = 32_768
_CHECKSUMS = "chunks"

Checksums = dict[str, list[int]]
"""Of each attachment that is in chunks."""


def checksums_in(attachments: Mapping[str, bytes]) -> Checksums:
    return msgspec.msgpack.decode(attachments[_CHECKSUMS]) if _CHECKSUMS in attachments else {}


def page_names(individual: str, checksums: Checksums) -> dict[str, int]:
    """The pages that hold an individual's chunks, with their checksums. No snapshot lists them."""
    return {f"{name} {at} {individual}": each for name, own in checksums.items() for at, each in enumerate(own)}


def joined(individual: str, attachments: Mapping[str, bytes], pages: Mapping[str, bytes]) -> dict[str, bytes] | None:
    """The attachments made whole, or None if the pages are not those that the record was written with."""
    checksums = checksums_in(attachments)
    if any(zlib.crc32(pages.get(name, b"")) != each for name, each in page_names(individual, checksums).items()):
        return None
    whole = {
        name: b"".join(map(pages.__getitem__, page_names(individual, {name: own}))) for name, own in checksums.items()
    }
    return {name: own for name, own in attachments.items() if name != _CHECKSUMS} | whole


def split(changes: Changes, stored: dict[str, Checksums]) -> Changes:
    """The changes with large attachments as pages. `stored` says by id which chunks Redis has, and is kept up."""
    pages, attachments = dict(changes.pages), dict(changes.records.attachments)
    before = {each: stored.pop(each) for each in stored.keys() & {*changes.ids, *changes.erased}} if stored else {}
    had = {name: each for individual, own in before.items() for name, each in page_names(individual, own).items()}
    for row, own in changes.records.attachments.items():
        if large := {name: list(_chunks(whole)) for name, whole in own.items() if len(whole) > _SIZE}:
            checksums = stored[changes.ids[row]] = {name: list(map(zlib.crc32, each)) for name, each in large.items()}
            small = {name: whole for name, whole in own.items() if name not in large}
            attachments[row] = small | {_CHECKSUMS: msgspec.msgpack.encode(checksums)}
            chunks = (chunk for each in large.values() for chunk in each)
            for (name, checksum), chunk in zip(page_names(changes.ids[row], checksums).items(), chunks, strict=True):
                if had.pop(name, None) != checksum:
                    pages[name] = chunk
    return changes._replace(
        records=Records(changes.records.numbers, attachments), pages=pages | dict.fromkeys(had, b"")
    )


def _chunks(whole: bytes) -> Iterator[bytes]:
    return (whole[start : start + _SIZE] for start in range(0, len(whole), _SIZE))
