"""How a worker's updater holds its router back."""

import threading

from semastream.kafka.stage import IDLE_WAIT


class Backpressure:
    """The updater writes the attributes, and the router reads them."""

    def __init__(self) -> None:
        self.updater_at_work = False
        """While the updater cannot work, the input stays where it is."""
        self.updater_behind = False
        """Whether its last batch was full."""
        self.batch_share = 1.0
        """How much of a full batch each stage takes. An event whose record is not in memory takes far more of it."""
        self._batch_taken = threading.Event()

    def took_batch(self, *, full: bool) -> None:
        self.updater_behind = full
        self._batch_taken.set()

    def await_turn(self) -> None:
        """While the updater lags, let the router handle one batch for each of the updater's.

        The router then works while the updater waits for Kafka, and does not run far ahead.
        """
        if self.updater_behind:
            self._batch_taken.wait(IDLE_WAIT)
        self._batch_taken.clear()
