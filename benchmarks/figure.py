"""One measured number, with its target if it has one."""

from typing import NamedTuple


class Figure(NamedTuple):
    name: str
    value: float
    least: float | None = None
    most: float | None = None

    def judge(self, value):
        """The target as text, and whether a value meets it."""
        if self.least is not None:
            return f"≥ {self.least:g}", value >= self.least
        return ("", True) if self.most is None else (f"≤ {self.most:g}", value <= self.most)
