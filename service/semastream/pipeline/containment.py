"""An exception in one model's code is that model's alone."""

from collections.abc import Iterator
from contextlib import contextmanager

from semastream.errors import FatalError, RetriableError
from semastream.store.owned_model import OwnedModel


class ModelFailedError(Exception):
    """Its cause is what the model raised."""

    def __init__(self, model: str, doing: str) -> None:
        super().__init__(f"the model {model} failed {doing}")
        self.model = model


@contextmanager
def contained(model: str, doing: str) -> Iterator[None]:
    """Faults of the servers and of the stored state pass, since they have their own remedies."""
    try:
        yield
    except (FatalError, RetriableError):
        raise
    except Exception as error:
        raise ModelFailedError(model, doing) from error


class ContainedModel(OwnedModel):
    """The scheduler calls `sync` and `maintain` between batches, and they run the model's code too."""

    _failed_solves = 0

    def new_failed_solves(self) -> int:
        before, self._failed_solves = self._failed_solves, self.engine.failed_solves
        return max(self._failed_solves - before, 0)

    def sync(self) -> None:
        with contained(self.name, "to take in the other workers' sums"):
            super().sync()

    def maintain(self) -> None:
        with contained(self.name, "in a sweep, or to recompute its sums"):
            super().maintain()
