"""Which configs the running workers were started with. A worker that is killed counts until its lease runs out."""

import time

from semastream.store.connection import redis_faults
from semastream.store.redis_store import RedisStateStore

_LEASE_SECONDS = 30


class ConfigLeases:
    """Every method blocks on Redis."""

    def __init__(self, store: RedisStateStore, deployment: str, worker: str) -> None:
        self._client, self._prefix, self._worker = store.client, f"{deployment}:config:", worker

    def renew(self, digest: str) -> None:
        with redis_faults():
            pipeline = self._client.pipeline(transaction=False)
            pipeline.hset(self._prefix + digest, self._worker, time.time())
            pipeline.expire(self._prefix + digest, _LEASE_SECONDS)
            pipeline.execute()

    def release(self, digest: str) -> None:
        with redis_faults():
            self._client.hdel(self._prefix + digest, self._worker)

    def held(self, digest: str) -> bool:
        with redis_faults():
            renewed = self._client.hvals(self._prefix + digest)
        return any(time.time() < float(moment) + _LEASE_SECONDS for moment in renewed)
