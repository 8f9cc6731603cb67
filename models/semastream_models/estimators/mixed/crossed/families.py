"""The families' functions with a family's number as their first argument.

So one compiled kernel serves them all, which matters because it is slow to compile.
"""

from collections.abc import Callable
from typing import Any, TypeVar

from semastream_models.families.gaussian import GAUSSIAN
from semastream_models.families.registry import GENERALISED
from semastream_models.numeric.jit import jit

T = TypeVar("T")

FAMILIES = (GAUSSIAN, *GENERALISED.values())


def _by_number(own: Callable[..., T], *others: Callable[..., T]) -> Callable[..., T]:
    """The function that calls `own` for the number 0, and the others for 1, 2, ..."""
    if not others:

        @jit
        def last(number: int, *arguments: Any) -> T:
            return own(*arguments)

        return last
    later = _by_number(*others)

    @jit
    def choose(number: int, *arguments: Any) -> T:
        return own(*arguments) if number == 0 else later(number - 1, *arguments)

    return choose


match = _by_number(*(family.match for family in FAMILIES))
expected = _by_number(*(family.expected for family in FAMILIES))
interval = _by_number(*(family.interval for family in FAMILIES))
residual = _by_number(*(family.residual for family in FAMILIES))
