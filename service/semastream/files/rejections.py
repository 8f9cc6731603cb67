"""The rows of a file that were rejected, and what to tell a person about them."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from semastream.codec.events.decoded import Rejection
from semastream.codec.events.doubts import DECIMAL_ADVICE
from semastream.files.blocks import Block

_SHOWN = 20
_REMEDIES = {
    "wrong_width": "Put quotes around the cells that hold the delimiter, or separate the cells with tabs.",
    "missing_field": "Fill that column in, or leave it out of the model.",
    "not_a_number": "Save that column as plain numbers or ISO 8601 dates, or list a factor's `levels` in a config.",
    "not_binary": "A logistic model needs a response with two values: recode it, or choose another --kind.",
    "unknown_level": "Add that level to the model's `levels`, or leave them out and they are read from the file.",
    "invalid_time": "Write times as ISO 8601 or as epoch seconds, or set the model's `time_unit`.",
    "no_model": "Correct the models' `when`.",
    "not_a_count": "Model whole numbers of 0 or more, with any exposure in offset(), or choose another --kind.",
    "out_of_domain": "Choose a function that takes those values, such as log1p for log.",
    "invalid_utf8": "Save the file as UTF-8, or give its code page, as in --encoding cp1252.",
    "invalid_json": "Write one whole JSON object on each line, for example with `jq -c .`",
}


class RejectedRow(NamedTuple):
    line: int
    reason: str
    detail: str
    models: tuple[str, ...] = ()
    """Those that refused it. With none, it never reached one."""
    field: str | None = None


@dataclass
class Rejected:
    position: str = "line"
    reasons: Counter[str] = field(default_factory=Counter)
    examples: list[str] = field(default_factory=list)
    """The first few."""
    marks: dict[str | None, str] = field(default_factory=dict)
    """By field, the remedy where what counts as missing may be a value."""
    _first: dict[str, RejectedRow] = field(default_factory=dict)
    _models: Counter[str | None] = field(default_factory=Counter)

    def add(self, rows: Iterable[RejectedRow]) -> None:
        for row in sorted(rows, key=lambda row: row.line):
            example = f"{self.position} {row.line}: {row.detail}"
            self.reasons[row.reason] += 1
            self._first.setdefault(row.reason, row)
            for model in row.models or [None]:
                self._models[model] += 1
            if len(self.examples) < _SHOWN:
                self.examples.append(example)

    def add_block(self, block: Block, rejections: Iterable[Rejection]) -> None:
        refused = [
            RejectedRow(int(block.lines[each.position]), each.reason, each.detail, each.models, each.field)
            for each in rejections
        ]
        self.add(refused + [RejectedRow(each.line, each.reason, each.detail) for each in block.misfits])

    def lost_to(self, model: str) -> int:
        """The rows that this model refused, and those that were unreadable."""
        return self._models[model] + self._models[None]

    def report(self, where: str = "") -> str:
        count = self.reasons.total()
        reasons = ", ".join(f"{number} {reason}" for reason, number in self.reasons.most_common())
        more = [f"and {count - len(self.examples)} more"] if count > len(self.examples) else []
        return "\n  ".join([f"Rejected {count} row{'s' * (count > 1)}{where} ({reasons}):", *self.examples, *more])

    def cause_and_remedy(self) -> str:
        """For the most common reason."""
        reason = self.reasons.most_common(1)[0][0]
        remedy = _REMEDIES.get(reason, "Correct those values, or change the formula or the --kind to suit them.")
        first = self._first[reason]
        if reason == "missing_field" and first.field in self.marks:
            remedy = f"{self.marks[first.field]}."
        remedy = "" if DECIMAL_ADVICE in first.detail else f" {remedy}"
        return f"The usual cause is {reason}, as on {self.position} {first.line}: {first.detail}.{remedy}"
