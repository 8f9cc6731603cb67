"""How a stage follows the catalogue. An assignment runs under one version, and ends when another is ready."""

from collections.abc import Mapping
from typing import NamedTuple, Protocol

from semastream.codec.catalogue import CatalogueEntries
from semastream.config import Config, JoinConfig
from semastream.kafka.stage import OutdatedError


class LoadedVersion(NamedTuple):
    """A version of the catalogue, with its kernels compiled."""

    number: int
    config: Config
    """The worker's config, with this version's models."""
    with_removed: Config
    """The same with the removed models too."""
    backfills: Mapping[str, int]

    def join(self, topic: str) -> JoinConfig:
        """Raises OutdatedError if no model learns from this topic any more."""
        if (join := self.config.joins.get(topic)) is None:
            raise OutdatedError
        return join


class VersionSource(Protocol):
    """What the stages need of the catalogue."""

    loaded: LoadedVersion
    """The newest version that this worker can run."""

    @property
    def entries(self) -> CatalogueEntries:
        """As last read."""

    def earlier(self, number: int) -> LoadedVersion:
        """One of the versions in `entries`, to route under. Its kernels may not be compiled."""

    def newest_number(self) -> int:
        """Read the catalogue to its end. Blocks on Kafka."""

    def record_input(self, topic: str, topic_id: str) -> None:
        """Store the id of an input topic. Blocks on Kafka."""


class VersionTracker:
    def __init__(self, source: VersionSource) -> None:
        self._source = source
        self._in_use: LoadedVersion | None = None
        self._needed = self._checked = 0

    def may_work(self) -> bool:
        loaded = self._source.loaded
        return loaded.number >= self._needed and (self._in_use is None or self._in_use is loaded)

    def begin(self) -> LoadedVersion:
        self._in_use = self._source.loaded
        self._checked = max(self._checked, self._in_use.number)
        return self._in_use

    def end(self) -> None:
        self._in_use = None

    def require(self, number: int) -> None:
        """Raise OutdatedError if another worker has used a version that this stage lacks."""
        if number > self._checked:
            self.require_newest()
            self._checked = number  # from a catalogue that was lost, so there is nothing to wait for

    def require_newest(self) -> None:
        """Raise OutdatedError if the catalogue has moved on. The stage may work again once that version is loaded."""
        self._needed = self._source.newest_number()
        if self._in_use is not None and self._needed > self._in_use.number:
            self.end()
            raise OutdatedError
