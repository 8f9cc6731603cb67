"""A digest of all the source that goes into a kernel, so that an edit to any of it gives new machine code."""

import hashlib
import inspect
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

import numpy as np


def source_digest(kernel: Callable[..., Any], *salts: object) -> str:
    """Covers the file of each function and class that the kernel leads to, and the value of each constant."""
    packages = {kernel.__module__.partition(".")[0], __name__.partition(".")[0]}
    digest = hashlib.blake2b(repr(salts).encode(), digest_size=10)
    waiting: list[Any] = [kernel]
    visited: dict[int, Any] = {}
    while waiting:
        value = waiting.pop()
        value = getattr(value, "py_func", value)
        if isinstance(value, np.ndarray):
            digest.update(value.tobytes())
        elif isinstance(value, int | float | str | bytes):
            digest.update(repr(value).encode())
        elif isinstance(value, tuple):
            waiting += value
        elif (inspect.isfunction(value) or inspect.isclass(value)) and id(value) not in visited:
            visited[id(value)] = value
            if value.__module__.partition(".")[0] in packages:
                digest.update(value.__qualname__.encode() + _source_of(value.__module__))
                waiting += _references(value)
    return digest.hexdigest()


def package_digest(module: str) -> bytes:
    """Covers every file of the package that a module is in."""
    return _digest_of_package(module.partition(".")[0])


@cache
def _digest_of_package(package: str) -> bytes:
    folders = getattr(sys.modules.get(package), "__path__", ())
    files = sorted(file for folder in folders for file in Path(folder).rglob("*.py"))
    return hashlib.blake2b(b"".join(file.read_bytes() for file in files)).digest()


@cache
def _source_of(module: str) -> bytes:
    with suppress(OSError, TypeError):
        return Path(inspect.getfile(sys.modules[module])).read_bytes()
    return b""


def _references(value: Any) -> Iterator[Any]:
    """The types that a function or a named tuple is annotated with, and all that a function's body names."""
    yield from inspect.get_annotations(value).values()
    if inspect.isfunction(value):
        names = list(_names(value.__code__))
        closure = [cell.cell_contents for cell in value.__closure__ or ()]
        for found in [*map(value.__globals__.get, names), *closure, value.__defaults__]:
            yield from map(vars(found).get, names) if isinstance(found, ModuleType) else [found]


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)
