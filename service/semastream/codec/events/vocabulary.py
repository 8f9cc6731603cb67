"""A fixed list of words, which a kernel can recognise in a message's text."""

import json
import re
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from semastream_models.runtime import Bytes, Ints, batch_kernel, jit_inline

UNKNOWN = -1

_DEAD_END, _START = 0, 1
_BARE = re.compile(r"true|false|0|-?[1-9][0-9]*")


class Automaton(NamedTuple):
    """A trie over the bytes of a token."""

    moves: NDArray[np.uint32]
    """For each state and byte, the next state."""
    words: Ints
    """For each state, the position of the word that ends there, or UNKNOWN."""


def json_tokens(word: str) -> Iterator[bytes]:
    """A word's usual JSON tokens: quoted, with and without escapes, and bare if it is a whole number or a truth."""
    yield json.dumps(word).encode()
    yield json.dumps(word, ensure_ascii=False).encode(errors="backslashreplace")
    if _BARE.fullmatch(word):
        yield word.encode()


def utf8(word: str) -> Iterator[bytes]:
    yield word.encode(errors="surrogatepass")


class Vocabulary:
    def __init__(self, words: Sequence[str], spell: Callable[[str], Iterator[bytes]] = json_tokens) -> None:
        self.positions = {word: position for position, word in enumerate(words)}
        spellings = {spelling: position for word, position in self.positions.items() for spelling in spell(word)}
        states = {b"": _START}
        for spelling in spellings:
            for length in range(len(spelling)):
                states.setdefault(spelling[: length + 1], _START + len(states))
        self.automaton = Automaton(
            np.full((_START + len(states), 256), _DEAD_END, np.uint32), np.full(_START + len(states), UNKNOWN)
        )
        for prefix, state in states.items():
            if prefix:
                self.automaton.moves[states[prefix[:-1]], prefix[-1]] = state
                self.automaton.words[state] = spellings.get(prefix, UNKNOWN)

    def find(self, text: Bytes, spans: Ints) -> Ints:
        """The position of the word that each span spells, or UNKNOWN."""
        positions = np.empty(len(spans), np.int64)
        _recognise_all(self.automaton, text, spans, positions)
        return positions


vocabulary_of = lru_cache(maxsize=256)(Vocabulary)


@jit_inline
def recognise(automaton: Automaton, text: Bytes, start: int, stop: int) -> int:
    """The position of the word that a token spells, or UNKNOWN."""
    state = np.uint32(_START)
    for at in range(start, stop):
        state = automaton.moves[state, text[np.uint64(at)]]
    position: int = automaton.words[state]
    return position


@batch_kernel
def _recognise_all(automaton: Automaton, text: Bytes, spans: Ints, positions: Ints) -> None:
    for row in range(len(spans)):
        positions[row] = recognise(automaton, text, spans[row, 0], spans[row, 1])
