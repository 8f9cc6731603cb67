"""A worker brings its config to the catalogue, and from then on follows the catalogue, whatever its file says.

A config that is new takes effect when the first worker starts with it. One that was in force before may belong to a
worker that has only crashed in the middle of a roll. So it waits until no worker runs with the newest config.
"""

import logging
import secrets
from collections.abc import Callable
from contextlib import closing

from semastream.codec.catalogue import CatalogueEntries, SpecVersion
from semastream.config import Config
from semastream.kafka.topics import Topics
from semastream.metrics import Metrics
from semastream.pipeline.versions import LoadedVersion
from semastream.store.leases import ConfigLeases
from semastream.store.redis_store import RedisStateStore
from semastream.worker.catalogue import Catalogue
from semastream.worker.changes import config_digest, expand
from semastream.worker.proposal import Proposal, propose
from semastream_models.runtime import warm_up

log = logging.getLogger(__name__)

RENEW_EVERY = 1.0
# A Redis that was wiped has no leases until they are renewed.
_LEASE_GONE_FOR = 3 * RENEW_EVERY


class CatalogueFollower:
    """The stages' `VersionSource`. Its methods block on Kafka and Redis, and raise RetriableError."""

    def __init__(self, config: Config, topics: Topics, metrics: Metrics, clock: Callable[[], float]) -> None:
        self.catalogue = Catalogue(config, topics)
        self.loaded = LoadedVersion(0, config, config, {})
        self._config, self._topics, self._metrics, self._clock = config, topics, metrics, clock
        self._digest, self._worker_id = config_digest(config), secrets.token_hex(8)
        self._leases: ConfigLeases | None = None
        self._version: SpecVersion | None = None
        self._waiting_to_replace: SpecVersion | None = None
        self._lease_seen_at = clock()

    @property
    def entries(self) -> CatalogueEntries:
        return self.catalogue.entries

    def earlier(self, number: int) -> LoadedVersion:
        return expand(self._config, self.entries.versions[number])

    def newest_number(self) -> int:
        return self.catalogue.read().newest.number

    def record_input(self, topic: str, topic_id: str) -> None:
        self.catalogue.write(CatalogueEntries(input_topic_ids={topic: topic_id}))

    def propose(self) -> Proposal:
        with closing(RedisStateStore(self._config)) as store:
            return propose(self._config, self._topics, self.catalogue, store)

    def register(self) -> None:
        """Append the config's version, if it brings one."""
        self.renew_lease()
        while True:
            proposal = self.propose()
            if proposal.goes_back and self._is_running(proposal.current):
                self._waiting_to_replace, self._lease_seen_at = proposal.current, self._clock()
                log.info("this config is an earlier one. It takes effect when no worker runs with the newest.")
                return
            if proposal.history_lost:
                log.error("the topic %s has lost its records, and begins again", self._config.models_topic)
            if self.catalogue.write(proposal.additions):
                self._waiting_to_replace = None
                for change in proposal.changes:
                    log.info("version %d of the models %s", proposal.version.number, change)
                return

    def poll(self) -> None:
        """Load the newest version. That may take a compilation, during which the stages go on with the last one."""
        newest = self.catalogue.read().newest
        if newest == self._waiting_to_replace:
            if self._is_running(newest):
                self._lease_seen_at = self._clock()
            elif self._clock() > self._lease_seen_at + _LEASE_GONE_FOR:
                self.register()
        if newest != self._version:
            self._load(newest)

    def _load(self, version: SpecVersion) -> None:
        loaded = expand(self._config, version)
        for name, model in loaded.with_removed.models.items():
            if self._version is None or self.loaded.with_removed.models.get(name) != model:
                warm_up(model.spec)
        self._version, self.loaded = version, loaded
        self._metrics.version.set(version.number)
        log.info("following version %d of the models: %s", version.number, ", ".join(version.models))

    def renew_lease(self) -> None:
        # A new connection after each fault finds a Redis that has failed over.
        leases, self._leases = self._leases or self._connect(), None
        leases.renew(self._digest)
        self._leases = leases

    def release_lease(self) -> None:
        if self._leases is not None:
            self._leases.release(self._digest)

    def _is_running(self, version: SpecVersion) -> bool:
        return (self._leases or self._connect()).held(version.config_digest)

    def _connect(self) -> ConfigLeases:
        return ConfigLeases(RedisStateStore(self._config), self._config.name, self._worker_id)
