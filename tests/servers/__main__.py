"""`make brokers`: real Kafka and Redis on fixed ports, until Ctrl-C."""

import sys
import threading
from contextlib import suppress

from tests.servers.brokers import brokers
from tests.servers.process import Unavailable, interrupt_once

interrupt_once()
print("Starting Kafka and Redis. The first time, Kafka has to be downloaded.", flush=True)
try:
    with suppress(KeyboardInterrupt), brokers(kafka_port=19092, redis_port=16379) as running:
        print(
            f"Kafka is at {running.kafka} and Redis at {running.redis}. Ctrl-C stops them and drops their data.",
            flush=True,
        )
        threading.Event().wait()
except Unavailable as error:
    sys.exit(str(error))
