"""The ids of individuals that several fields name, as in (1 | school/id)."""

import re
from collections.abc import Sequence

_PART = re.compile(r":((?:\\.|[^:\\])*)", re.DOTALL)


def join_level(parts: Sequence[str]) -> str:
    r"""The level of a:b, as lme4 writes it. A colon within a part is escaped, so that no two levels look alike.

    >>> print(join_level(["7", "A"]), join_level(["12:30", "A"]))
    7:A 12\:30:A
    """
    level = ":".join(parts)
    if level.count(":") < len(parts) and "\\" not in level:
        return level
    return ":".join(part.replace("\\", "\\\\").replace(":", "\\:") for part in parts)


def split_level(level: str) -> list[str]:
    """The parts of a level, with their escapes. A forget leaves those empty that it does not name.

    >>> split_level("7:"), split_level(":A")
    (['7', ''], ['', 'A'])
    """
    return _PART.findall(":" + level)


def fits(partial: str, level: str) -> bool:
    """Whether a level has all the parts that a forget names."""
    return all(part in ("", own) for part, own in zip(split_level(partial), split_level(level), strict=False))
