"""Machine code is never stale, and a cache that cannot be written does no harm."""

import os
import subprocess
import sys

import pytest

FILES = {
    "constants.py": "FACTOR = 2\n",
    "parts.py": "from semastream_models.numeric.jit import jit\n\n@jit\ndef shift(x):\n    return x + 1\n"
    "\n@jit\ndef keep(x):\n    return x\n",
    "kernels.py": (
        "from semastream_models.numeric.jit import lean_kernel\n"
        "from scratch import parts\nfrom scratch.constants import FACTOR\n\n"
        "def build(last):\n    return lean_kernel(lambda x: last(FACTOR * parts.shift(x)))\n\n"
        "run = build(parts.keep)\n"
    ),
}


@pytest.fixture
def package(tmp_path):
    (folder := tmp_path / "scratch").mkdir()
    for name, source in FILES.items():
        (folder / name).write_text(source)
    return folder


def run(package, cache, hooks="1", first=""):
    """The kernel's result for 10, and how often it came from the cache."""
    script = f"{first}\nfrom scratch.kernels import run; print(run(10), run.stats.cache_hits.total())"
    environment = os.environ | {"NUMBA_CACHE_DIR": str(cache), "NUMBA_DISABLE_JIT": "0", "NUMBA_PRIVATE_HOOKS": hooks}
    printed = subprocess.check_output([sys.executable, "-B", "-c", script], cwd=package.parent, env=environment)
    return tuple(map(int, printed.split()))


@pytest.mark.thorough
@pytest.mark.parametrize("hooks", ["1", "0"])
def test_an_edit_in_another_file_gives_new_machine_code(package, tmp_path, hooks):
    assert [run(package, tmp_path / "cache", hooks) for _ in range(2)] == [(22, 0), (22, 1)]
    (package / "parts.py").write_text(FILES["parts.py"].replace("+ 1", "+ 5"))
    assert run(package, tmp_path / "cache", hooks) == (30, 0)
    (package / "constants.py").write_text("FACTOR = 3\n")
    assert run(package, tmp_path / "cache", hooks) == (45, 0)


def test_a_cache_that_cannot_be_written_is_done_without(package):
    assert run(package, package / "parts.py" / "below a file") == (22, 0)


def test_a_numba_that_lacks_a_hook_compiles_in_the_public_way(package, tmp_path, capfd):
    assert run(package, tmp_path / "cache", first="import sys, numba; sys.modules['numba.misc.appdirs'] = None") == (
        22,
        0,
    )
    assert "kernels are slower with numba" in capfd.readouterr().err
