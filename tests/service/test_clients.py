import threading

import pytest

from semastream.errors import Interruption
from semastream.stream.clients import bounded


def test_a_call_that_never_returns_is_abandoned():
    release = threading.Event()
    with pytest.raises(Interruption, match="does not answer"):
        bounded(release.wait, 0.05)
    release.set()


def test_a_call_that_fails_raises_its_own_error():
    with pytest.raises(ZeroDivisionError):
        bounded(lambda: 1 / 0, 10)
