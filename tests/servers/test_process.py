import subprocess
import sys

_CLEANING_UP = """
import os, signal
from tests.servers.process import interrupt_once

interrupt_once()
try:
    os.kill(os.getpid(), signal.SIGINT)
    print("not interrupted")
except KeyboardInterrupt:
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        os.kill(os.getpid(), number)
    print("cleaned up")
"""


def test_a_second_signal_does_not_cut_the_cleaning_up_short():
    assert subprocess.check_output([sys.executable, "-c", _CLEANING_UP], text=True) == "cleaned up\n"
