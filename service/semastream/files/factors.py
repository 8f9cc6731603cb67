"""Whether a column is a factor, and which levels it has. R's read.csv is the model, but a stray word is a bad row."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from statistics import median

from semastream.errors import FatalError
from semastream.files.cells import is_decorated
from semastream.files.survey import Tally
from semastream_models.runtime import MAX_FIXED, alphabetical, folded, shown

_TRUTHS = frozenset({"true", "false", "t", "f"})
_INFINITE = frozenset({"inf", "-inf", "+inf", "infinity", "-infinity"})
_FEW_NUMBERS = 30
"""A factor may have so many levels that are numbers."""
_FEW_WHOLE_NUMBERS = 8
_RECURRING = 0.02
"""The share of a column's cells that a word must have, to make a factor of the numbers beside it."""
_SLIP = 0.1


def find_levels(tally: Tally, stored: list[str] | None = None) -> list[str] | None:
    """A factor's levels in order, or None for numbers and dates. `stored` is from `Source.stored_levels`."""
    declared_text = stored is not None and not tally.continuous and not tally.dates
    texts = tally.numbers + tally.dates + tally.words
    if not (_is_factor(tally) or (declared_text and texts)):
        _refuse_decorated(tally)
        return None
    if len(texts) * 2 > texts.total() or len(texts) > _FEW_NUMBERS:
        _refuse_decorated(tally)
    spelled = set(map(folded, texts))
    if spelled <= _TRUTHS and spelled != {"f"}:
        return ["FALSE", "TRUE"]
    # Beside High or S1 it is a level. Beside a and b it is what Python wrote for a missing value.
    if tally.marks["None"] and any(word[0].isupper() for word in tally.words):
        texts["None"] = tally.marks["None"]
    order = {level: at for at, level in enumerate(stored or ())}
    levels = sorted(_usual_spellings(tally.name, texts), key=alphabetical)
    return sorted(levels, key=lambda level: order.get(level, len(order)))


def _is_factor(tally: Tally) -> bool:
    values = tally.numbers + tally.dates
    if not values:
        return bool(tally.words)
    # Signs such as ? and #DIV/0! stand for a number that is not there, and never for a level among numbers.
    words = Counter({word: count for word, count in tally.words.items() if _could_be_level(word)})
    if tally.continuous or not words or (set(map(folded, words)) <= _TRUTHS and values.keys() <= {"0", "1"}):
        return False
    if len(words) > len(values):
        return words.total() > values.total() or _recurs(words, values)
    few = len(tally.numbers) <= _FEW_NUMBERS and 2 * len(values) <= values.total() and not tally.dates
    return few and _recurs(words, values)


def _could_be_level(word: str) -> bool:
    return any(map(str.isalnum, word)) and not word.startswith("#") and word.lower() not in _INFINITE


def _recurs(words: Counter[str], values: Counter[str]) -> bool:
    """A word with a digit in it, such as 3+ or <5, counts however rare it is."""
    least = _RECURRING * (words.total() + values.total())
    return any(count > 1 and (count >= least or any(map(str.isdigit, word))) for word, count in words.items())


def _refuse_decorated(tally: Tally) -> None:
    decorated = Counter({word: count for word, count in tally.words.items() if is_decorated(word)})
    if not tally.continuous and 2 * decorated.total() > tally.words.total() + tally.numbers.total():
        example = shown(decorated.most_common(1)[0][0])
        raise FatalError(f"the column {tally.name!r} holds values such as {example}: save them as plain numbers")


def _usual_spellings(name: str, texts: Counter[str]) -> list[str]:
    spellings = defaultdict(list)
    for text, _ in texts.most_common():
        spellings[folded(text)].append(text)
    if len(spellings) > MAX_FIXED:
        raise FatalError(
            f"the column {name!r} is text with too many values for a factor, such as {shown(next(iter(texts)))}: "
            f"make it a grouping factor, as in (1 | {name})"
        )
    for usual, *others in spellings.values():
        if others and texts[others[0]] > max(_SLIP * texts[usual], 1):
            raise FatalError(
                f"the column {name!r} has both {usual!r} and {others[0]!r}, too often for a slip. "
                "Spell them alike, or list the levels that you mean under `levels` in a config."
            )
    return [usual for usual, *_ in spellings.values()]


def notes_on_factor(tally: Tally, levels: Sequence[str]) -> Iterator[str]:
    """What a person should know about how the column was read."""
    name, texts = tally.name, tally.numbers + tally.dates + tally.words
    if tally.numbers or any(map(is_decorated, levels)):
        example = shown((tally.words or tally.numbers).most_common(1)[0][0])
        yield f"{name} is read as a factor of {len(levels)} levels, because it has text such as {example}"
    if tally.marks["None"]:
        meaning = "a level. If it marks a missing value, write NA" if "None" in levels else "missing. If it is a level"
        yield f"None in {name} is read as {meaning}{'' if 'None' in levels else ', list it under `levels` in a config'}"
    if texts.total() > 10 * len(texts):
        for level in levels:
            if texts[level] == 1:
                yield f"only one row has the level {shown(level)} of {name}: correct it if it is a slip"


def notes_on_numbers(tally: Tally) -> Iterator[str]:
    """For a column that the formula uses as it is."""
    name, numbers = tally.name, tally.numbers
    if tally.dates.total() > numbers.total():
        yield f"{name} holds dates, which are read as days since 1970-01-01"
    elif 2 < len(numbers) <= _FEW_WHOLE_NUMBERS and median(numbers.values()) > 1 and all(map(_is_whole, numbers)):
        yield (
            f"{name} has only {len(numbers)} values, all whole numbers, and is read as a number with one slope: "
            f"write factor({name}) if they stand for categories"
        )


def _is_whole(number: str) -> bool:
    whole, _, fraction = number.replace(",", ".").partition(".")
    return whole.lstrip("+-").isdigit() and not fraction.strip("0")
