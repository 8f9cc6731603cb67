"""Formulas in lme4's syntax, parsed by recursive descent. Nothing is evaluated."""

import re
from dataclasses import dataclass
from typing import NamedTuple, NoReturn

from semastream_models.errors import FormulaError

MAX_LENGTH = 10_000
MAX_TERMS = 256
MAX_DEPTH = 16

Term = tuple[str, ...]
"""The variables that are multiplied together. The intercept is the empty term."""

_TOKEN = re.compile(
    r"`(?P<quoted>[^`]+)`|(?P<number>\d[\w.]*)|(?P<name>(?:[^\W\d]|\.)[\w.]*)|(?P<symbol>\|\||%in%|\S)",
)
_ADVICE = {
    "||": "uncorrelated random effects (||) are not supported: use |",
    "/": "nesting with / is not supported: write a + a:b",
    "%in%": "%in% is not supported: write a:b",
    "^": "^ is not supported: write the interactions out, or send a power as a field of its own",
    "`": "this backquote is never closed, or holds no name",
    "|": "a random term needs parentheses, as in (1 | id)",
}


@dataclass(frozen=True)
class Formula:
    """A parsed formula, with its terms in R's order.

    >>> formula = Formula.parse("kg ~ age * sex + (age | person)")
    >>> formula.fixed
    ((), ('age',), ('sex',), ('age', 'sex'))
    >>> print(formula)
    kg ~ 1 + age + sex + age:sex + (1 + age | person)
    """

    response: str
    fixed: tuple[Term, ...]
    random: tuple[Term, ...] = ()
    group: str | None = None

    @staticmethod
    def parse(text: str) -> "Formula":
        """Read a formula, or raise a FormulaError that points at what is wrong."""
        return _Parser(text).formula()

    @property
    def variables(self) -> tuple[str, ...]:
        """The covariates, each once."""
        return tuple(dict.fromkeys(name for term in self.fixed + self.random for name in term))

    def __str__(self) -> str:
        text = f"{_quote(self.response)} ~ {_spell(self.fixed)}"
        return text if self.group is None else f"{text} + ({_spell(self.random)} | {_quote(self.group)})"


def _quote(name: str) -> str:
    return name if re.fullmatch(r"[^\W\d][\w.]*", name) else f"`{name}`"


def _spell(terms: tuple[Term, ...]) -> str:
    return " + ".join(["1" if () in terms else "0", *(":".join(map(_quote, term)) for term in terms if term)])


class _Token(NamedTuple):
    kind: str  # "name", "number", "end", or the symbol itself
    text: str
    position: int


def _tokens(text: str) -> list[_Token]:
    tokens = []
    for match in _TOKEN.finditer(text):
        group = match.lastgroup or ""
        kind = {"quoted": "name", "symbol": match[group]}.get(group, group)
        if match[0] == ".":
            raise FormulaError("a dot for all other fields is not supported: name them", text, match.start())
        tokens.append(_Token(kind, match[group], match.start()))
    return [*tokens, _Token("end", "", len(text))]


_Terms = list[frozenset[str]]


class _Parser:
    def __init__(self, text: str) -> None:
        if len(text) > MAX_LENGTH:
            raise FormulaError(f"a formula may have at most {MAX_LENGTH} characters", text[:60] + "...", 60)
        self._text = text
        self._tokens = _tokens(text)
        self._at = 0
        self._random: tuple[Term, ...] = ()
        self._group: _Token | None = None

    def formula(self) -> Formula:
        response = self._name("the name of the response")
        self._expect("~", "~ after the response")
        fixed = self._part(outermost=True)
        self._expect("end", "+ or the end of the formula")
        for token in self._tokens[2:]:
            if token.kind == "name" and token.text == response.text:
                self._fail("the response cannot also stand on the right of ~", token)
        formula = Formula(response.text, fixed, self._random, self._group.text if self._group else None)
        if self._group and formula.group in formula.variables:
            self._fail("the id cannot also be a covariate", self._group)
        if not fixed and not formula.random:
            self._fail("the formula has no terms", self._tokens[2])
        return formula

    def _part(self, *, outermost: bool) -> tuple[Term, ...]:
        """Read the fixed part, or the inside of the random term."""
        terms: _Terms = [frozenset()]
        names: list[str] = []
        adding = not self._accept("-")
        while True:
            start = self._at
            if self._peek().kind == "number":
                terms = _combine(terms, [frozenset()], adding=self._constant() == adding)
            elif outermost and adding and self._random_term_is_next():
                self._random_term()
            else:
                terms = self._bounded(_combine(terms, self._product(0), adding=adding))
                names += [token.text for token in self._tokens[start : self._at] if token.kind == "name"]
            if self._peek().kind not in ("+", "-"):
                return tuple(tuple(sorted(term, key=names.index)) for term in sorted(terms, key=len))
            adding = self._next().kind == "+" and not self._accept("-")

    def _constant(self) -> bool:
        token = self._next()
        if token.text not in ("0", "1"):
            self._fail("only 0 and 1 may stand in a formula: put a name that starts with a digit in backquotes", token)
        return token.text == "1"

    def _random_term_is_next(self) -> bool:
        depth = 0
        for token in self._tokens[self._at :]:
            depth += (token.kind == "(") - (token.kind == ")")
            if depth <= 0 or (depth == 1 and token.kind in ("|", "||")):
                return depth == 1
        return False

    def _random_term(self) -> None:
        opening = self._next()
        if self._group:
            self._fail("only one random term is supported: join them, as in (1 + x | id)", opening)
        self._random = self._part(outermost=False)
        if not self._random:
            self._fail("the random term has no effects", opening)
        self._expect("|", "| and the name of the id")
        self._group = self._name("the name of the id")
        if self._peek().kind in (":", "/", "+", "*"):
            self._fail("nested and crossed ids are not supported: one field names the individual", self._peek())
        self._expect(")", ") after the id")

    def _product(self, depth: int) -> _Terms:
        terms = self._interaction(depth)
        while self._accept("*"):
            right = self._interaction(depth)
            terms = self._bounded(terms + right + [a | b for a in terms for b in right])
        return terms

    def _interaction(self, depth: int) -> _Terms:
        terms = self._atom(depth)
        while self._accept(":"):
            right = self._atom(depth)
            terms = self._bounded([a | b for a in terms for b in right])
        return terms

    def _atom(self, depth: int) -> _Terms:
        if self._peek().kind != "(":
            return [frozenset([self._name("a field name").text])]
        if self._random_term_is_next():
            self._fail("a random term can only be added to the formula, with +", self._peek())
        if depth == MAX_DEPTH:
            self._fail(f"parentheses may nest {MAX_DEPTH} deep at most", self._peek())
        self._next()
        terms = self._product(depth + 1)
        while self._peek().kind in ("+", "-"):
            adding = self._next().kind == "+"
            terms = self._bounded(_combine(terms, self._product(depth + 1), adding=adding))
        self._expect(")", "a closing parenthesis")
        return terms

    def _name(self, wanted: str) -> _Token:
        token = self._expect("name", wanted)
        if self._peek().kind == "(":
            self._fail(
                "functions are not supported: send the computed value as a field, and declare factors in `levels`",
                token,
            )
        return token

    def _bounded(self, terms: _Terms) -> _Terms:
        terms = list(dict.fromkeys(terms))
        if len(terms) > MAX_TERMS:
            self._fail(f"the formula expands to more than {MAX_TERMS} terms", self._tokens[self._at - 1])
        return terms

    def _peek(self) -> _Token:
        return self._tokens[self._at]

    def _next(self) -> _Token:
        self._at += 1
        return self._tokens[self._at - 1]

    def _accept(self, kind: str) -> bool:
        found = self._peek().kind == kind
        self._at += found
        return found

    def _expect(self, kind: str, wanted: str) -> _Token:
        token = self._peek()
        if token.kind != kind:
            hint = " (put a name with spaces in backquotes)" if token.kind == "name" else ""
            self._fail(_ADVICE.get(token.kind, f"expected {wanted}{hint}"), token)
        return self._next()

    def _fail(self, problem: str, token: _Token) -> NoReturn:
        raise FormulaError(problem, self._text, token.position)


def _combine(terms: _Terms, others: _Terms, *, adding: bool) -> _Terms:
    return list(dict.fromkeys(terms + others)) if adding else [term for term in terms if term not in others]
