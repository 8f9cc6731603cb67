import threading

import pytest

from semastream.errors import RetriableError
from semastream.kafka.clients import call_with_timeout


def test_a_call_that_never_returns_is_abandoned():
    release = threading.Event()
    with pytest.raises(RetriableError, match="does not answer"):
        call_with_timeout(release.wait, 0.05)
    release.set()


def test_a_call_that_fails_raises_its_own_error():
    with pytest.raises(ZeroDivisionError):
        call_with_timeout(lambda: 1 / 0, 10)
