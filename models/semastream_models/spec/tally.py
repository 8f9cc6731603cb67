"""Whether a column is a factor, and which levels it has: one rule for files and for the library.

R's read.csv is the model, but a stray word among numbers is a bad row, and a rare spelling counts as the usual one.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from statistics import median
from unicodedata import normalize

from semastream_models.errors import ModelError
from semastream_models.spec.program import MAX_FIXED
from semastream_models.spec.times import iso_days
from semastream_models.spec.values import NUMBER, folded, shown
from semastream_models.text import alphabetical

_TRUTHS = frozenset({"true", "false", "t", "f"})
_INFINITE = frozenset({"inf", "-inf", "+inf", "infinity", "-infinity"})
_DECORATED = re.compile(r"[-+−(]?\s*(?:[$€£¥]\s*[-−]?[\d.,\s]+|[\d.,\s]+[$€£¥%])\)?")
"""A number with a currency or a per cent sign."""
_MAX_TEXTS = 10 * MAX_FIXED
_FEW_NUMBERS = 30
"""A factor may have so many levels that are numbers."""
_FEW_WHOLE_NUMBERS = 8
_RECURRING = 0.02
"""The share of a column's cells that a word must have, to make a factor of the numbers beside it."""
_SLIP = 0.1


class Tally:
    """The texts in a column, counted in bounded memory.

    >>> Tally.of("sex", {"male": 40, "Male": 1, "female": 50}).levels(), Tally.of("kg", {"70": 9, "?": 1}).levels()
    (['female', 'male'], None)
    """

    most_levels = MAX_FIXED
    typed = True
    """Whether the data have types, so that text was meant as text. A file's cells do not, and raise more doubt."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.numbers: Counter[str] = Counter()
        self.words: Counter[str] = Counter()
        self.dates: Counter[str] = Counter()
        self.marks: Counter[str] = Counter()
        """Missing values, by their mark."""
        self.continuous = False
        """Whether it has more distinct numbers or dates than a factor can have levels."""

    @staticmethod
    def of(name: str, counts: Mapping[str, int]) -> "Tally":
        tally = Tally(name)
        for text, count in counts.items():
            tally.count(text, count)
        return tally

    def count(self, text: str, count: int) -> None:
        counter = self._counter_for(text := normalize("NFC", text.strip()), count)
        if text in counter or len(counter) < _MAX_TEXTS:
            counter[text] += count
        self.continuous |= max(len(self.numbers), len(self.dates)) > self.most_levels

    def _counter_for(self, text: str, count: int) -> Counter[str]:
        """As the value rules read text. A file has more ways to write a number."""
        return self.numbers if NUMBER.fullmatch(text) else self.words if iso_days(text) is None else self.dates

    def levels(self, stored: Sequence[str] | None = None) -> list[str] | None:
        """A factor's levels in order, or None for numbers and dates. Raises ModelError if it can be neither.

        `stored` says that the column's type is text, and may give the order of its levels.
        """
        declared_text = stored is not None and not self.continuous and not self.dates
        texts = self.numbers + self.dates + self.words
        if not (self._is_factor() or (declared_text and texts)):
            self._refuse_decorated()
            return None
        if len(texts) * 2 > texts.total() or len(texts) > _FEW_NUMBERS:
            self._refuse_decorated()
        spelled = set(map(folded, texts))
        if not self.typed and spelled <= _TRUTHS and spelled != {"f"}:
            return ["FALSE", "TRUE"]
        # Beside High or S1 it is a level. Beside a and b it is what Python wrote for a missing value.
        if self.marks["None"] and any(word[:1].isupper() for word in self.words):
            texts["None"] = self.marks["None"]
        order = {level: at for at, level in enumerate(stored or ())}
        levels = sorted(_usual_spellings(self.name, texts, typed=self.typed), key=alphabetical)
        return sorted(levels, key=lambda level: order.get(level, len(order)))

    def notes_on_factor(self, levels: Sequence[str]) -> Iterator[str]:
        """What a person should know about how the column was read."""
        name, texts = self.name, self.numbers + self.dates + self.words
        if self.numbers or any(map(_DECORATED.fullmatch, levels)):
            example = shown((self.words or self.numbers).most_common(1)[0][0])
            yield f"{name} is read as a factor of {len(levels)} levels, because it has text such as {example}"
        if self.marks["None"] and "None" in levels:
            yield f"None in {name} is read as a level. If it marks a missing value, write NA"
        if texts.total() > 10 * len(texts):
            for level in levels:
                if texts[level] == 1:
                    yield f"only one row has the level {shown(level)} of {name}: correct it if it is a slip"

    def notes_on_numbers(self) -> Iterator[str]:
        """For a column that the formula uses as it is."""
        name, numbers = self.name, self.numbers
        if self.dates.total() > numbers.total():
            yield f"{name} holds dates, which are read as days since 1970-01-01"
        elif 2 < len(numbers) <= _FEW_WHOLE_NUMBERS and median(numbers.values()) > 1 and all(map(_is_whole, numbers)):
            yield (
                f"{name} has only {len(numbers)} values, all whole numbers, and is read as a number with one slope: "
                f"write factor({name}) if they stand for categories"
            )

    def _is_factor(self) -> bool:
        values = self.numbers + self.dates
        if not values:
            return bool(self.words)
        # Signs such as ? and #DIV/0! stand for a number that is not there, and never for a level among numbers.
        words = Counter({word: count for word, count in self.words.items() if _could_be_level(word)})
        if self.continuous or not words or (set(map(folded, words)) <= _TRUTHS and values.keys() <= {"0", "1"}):
            return False
        if len(words) > len(values):
            return words.total() > values.total() or _recurs(words, values)
        few = len(self.numbers) <= _FEW_NUMBERS and 2 * len(values) <= values.total() and not self.dates
        return few and _recurs(words, values)

    def _refuse_decorated(self) -> None:
        decorated = Counter({word: count for word, count in self.words.items() if _DECORATED.fullmatch(word)})
        if not self.continuous and 2 * decorated.total() > self.words.total() + self.numbers.total():
            example = shown(decorated.most_common(1)[0][0])
            raise ModelError(f"the column {self.name!r} holds values such as {example}: save them as plain numbers")


def _could_be_level(word: str) -> bool:
    return any(map(str.isalnum, word)) and not word.startswith("#") and word.lower() not in _INFINITE


def _recurs(words: Counter[str], values: Counter[str]) -> bool:
    """A word with a digit in it, such as 3+ or <5, counts however rare it is."""
    least = _RECURRING * (words.total() + values.total())
    return any(count > 1 and (count >= least or any(map(str.isdigit, word))) for word, count in words.items())


def _usual_spellings(name: str, texts: Counter[str], *, typed: bool) -> list[str]:
    spellings = defaultdict(list)
    for text, _ in texts.most_common():
        spellings[folded(text)].append(text)
    if len(spellings) > MAX_FIXED:
        raise ModelError(
            f"the column {name!r} is text with too many values for a factor, such as {shown(next(iter(texts)))}: "
            f"make it a grouping factor, as in (1 | {name})"
        )
    levels = []
    for usual, *others in spellings.values():
        levels += [usual, *(frequent := [each for each in others if texts[each] > max(_SLIP * texts[usual], 1)])]
        if frequent and not typed:
            raise ModelError(
                f"the column {name!r} has both {usual!r} and {others[0]!r}, too often for a slip. "
                "Spell them alike, or list the levels that you mean under `levels`."
            )
    return levels


def _is_whole(number: str) -> bool:
    whole, _, fraction = number.replace(",", ".").partition(".")
    return whole.lstrip("+-").isdigit() and not fraction.strip("0")
