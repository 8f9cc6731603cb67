"""A fresh Python environment outside the checkout, with the project's wheel in it."""

import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]
PINNED = ("--constraint", ROOT / "constraints.txt")


def uv(*arguments):
    done = subprocess.run(
        [sys.executable, "-m", "uv", *map(str, arguments)], capture_output=True, text=True, check=False
    )
    assert done.returncode == 0, done.stderr


def build_wheel(folder):
    uv("build", "--wheel", "--python", sys.executable, "--out-dir", folder, ROOT)
    return next(folder.glob("*.whl"))


class Environment:
    def __init__(self, folder, *requirements, python=sys.executable):
        self.folder, self.bin = folder, folder / ".venv/bin"
        uv("venv", "--no-python-downloads", "--python", python, folder / ".venv")
        uv("pip", "install", "--python", self.bin / "python", *requirements)
        outer = {name: value for name, value in os.environ.items() if name not in ("PYTHONPATH", "VIRTUAL_ENV")}
        self.variables = outer | {"PATH": f"{self.bin}{os.pathsep}{outer['PATH']}"}

    def run(self, program, *arguments, check=True):
        command = [self.bin / program, *map(str, arguments)]
        done = subprocess.run(command, cwd=self.folder, env=self.variables, capture_output=True, text=True, check=False)
        assert "Traceback" not in done.stderr, done.stderr
        assert not check or done.returncode == 0, done.stderr
        return done
