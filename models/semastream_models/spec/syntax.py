"""R's expression syntax: text into a tree by precedence climbing, and the tree back into text as R's `deparse` does."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, NoReturn

from semastream_models.errors import FormulaError

MAX_LENGTH = 10_000
MAX_DEPTH = 16
MAX_HEIGHT = 64
"""How many operations may stand on top of each other in one variable."""

_TOKEN = re.compile(
    r"""`(?P<quoted>[^`]+)`
    |(?P<text>"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')
    |(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+|L)?(?![\w.]))
    |(?P<malformed>\d[\w.]*)
    |(?:(?:base|stats|splines|lme4)::)?(?P<name>(?:[^\W\d]|\.)[\w.]*)
    |(?P<symbol>\|\||&&|[<>=!]=|\*\*|%in%|%/%|%%|\S)""",
    re.VERBOSE,
)
_LOOSEST_FIRST = ("| ||", "& &&", "!", "< > <= >= == !=", "+ -", "* /", "%in% %% %/%", ":", "sign", "^")
_PRECEDENCE = {symbol: rank for rank, symbols in enumerate(_LOOSEST_FIRST) for symbol in symbols.split()}
_UNSPACED = ("/", "^", ":", "%%", "%/%")
_UNCLOSED = "this quote is never closed"
_ADVICE = {
    "`": "this backquote is never closed, or holds no name",
    '"': _UNCLOSED,
    "'": _UNCLOSED,
    "$": "write the field's name alone, without the data frame and the $",
    "[": "indexing is not supported: name a field",
    "=": "a comparison is written ==, inside I()",
    "malformed": "this is not a number: put a name that starts with a digit in backquotes",
}


@dataclass(frozen=True, eq=False)
class Node:
    """A part of an expression. Parentheses are kept, as the operator "(", since R prints them."""

    kind: Literal["name", "number", "text", "call", "operator"]
    value: str
    """The name, the number as R prints it, the text, the function or the operator."""
    position: int
    operands: tuple["Node", ...] = ()
    keywords: tuple[str, ...] = ()
    """For a call, each argument's name, or ""."""
    height: int = field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "height", 1 + max((operand.height for operand in self.operands), default=0))

    def is_operator(self, *symbols: str) -> bool:
        return self.kind == "operator" and self.value in symbols

    def is_call(self, *functions: str) -> bool:
        return self.kind == "call" and self.value in functions

    @property
    def label(self) -> str:
        """Its name in a summary: a field's name as it is, and anything else as R prints it."""
        return self.value if self.kind == "name" else str(self)

    def bare(self) -> "Node":
        """Without the parentheses around it."""
        return self.operands[0].bare() if self.is_operator("(") else self

    def walk(self) -> Iterator["Node"]:
        yield self
        for operand in self.operands:
            yield from operand.walk()

    def __str__(self) -> str:
        parts = list(map(str, self.operands))
        match self.kind:
            case "name":
                return quote(self.value)
            case "number":
                return self.value
            case "text":
                return '"' + self.value.replace("\\", "\\\\").replace('"', '\\"') + '"'
            case "call":
                named = (f"{key} = {part}" if key else part for key, part in zip(self.keywords, parts, strict=True))
                return f"{self.value}({', '.join(named)})"
        if len(parts) == 1:
            return f"({parts[0]})" if self.value == "(" else self.value + parts[0]
        return (self.value if self.value in _UNSPACED else f" {self.value} ").join(parts)


class NodeError(Exception):
    """Something is wrong at a place in an expression. Whoever has the text makes a FormulaError of it."""

    def __init__(self, problem: str, node: Node) -> None:
        super().__init__(problem)
        self.position = node.position

    def within(self, text: str) -> FormulaError:
        return FormulaError(str(self), text, self.position)


def quote(name: str) -> str:
    return name if re.fullmatch(r"[^\W\d][\w.]*", name) else f"`{name}`"


def print_number(value: float) -> str:
    """As R prints a number: 15 significant digits at most, and an exponent only where that is shorter.

    >>> [print_number(value) for value in (0.5, 1000.0, 100000.0, 0.0001)]
    ['0.5', '1000', '1e+05', '1e-04']
    """
    mantissa, exponent = f"{value:.14e}".split("e")
    mantissa = mantissa.rstrip("0").rstrip(".")
    decimals = max(len(mantissa.partition(".")[2]) - int(exponent), 0)
    return min(f"{value:.{decimals}f}", f"{mantissa}e{exponent}", key=len)


def parse_formula(text: str) -> tuple[Node, Node]:
    """The two sides of a formula."""
    parser = _Parser(text)
    response = parser.expression("the name of the response")
    parser.expect("~", "~ after the response")
    terms = parser.expression("a field name")
    parser.expect("end", "+ or the end of the formula")
    return response, terms


def parse_expression(text: str) -> Node:
    parser = _Parser(text)
    node = parser.expression("a field name")
    parser.expect("end", "an operator or the end")
    return node


class _Token(NamedTuple):
    kind: str  # "name", "number", "text", "malformed", "end", or the symbol itself
    text: str
    position: int


def _tokens(text: str) -> list[_Token]:
    tokens = []
    for match in _TOKEN.finditer(text):
        group = match.lastgroup or ""
        if match[0] == ".":
            raise FormulaError("a dot for all other fields is not supported: name them", text, match.start())
        kind = {"quoted": "name", "symbol": match[group].replace("**", "^")}.get(group, group)
        tokens.append(_Token(kind, match[group], match.start()))
    return [*tokens, _Token("end", "", len(text))]


class _Parser:
    def __init__(self, text: str) -> None:
        if len(text) > MAX_LENGTH:
            raise FormulaError(f"a formula may have at most {MAX_LENGTH} characters", text[:60] + "...", 60)
        self._text = text
        self._tokens = _tokens(text)
        self._at = self._depth = self._open_calls = 0

    def expression(self, wanted: str, loosest: int = 0) -> Node:
        left = self._operand(wanted)
        while self._peek().kind != "!" and (rank := _PRECEDENCE.get(self._peek().kind, -1)) >= loosest:
            symbol = self._next()
            right = self._nested(symbol, rank) if symbol.kind == "^" else self.expression("a field name", rank + 1)
            left = Node("operator", symbol.kind, symbol.position, (left, right))
        return left

    def expect(self, kind: str, wanted: str) -> _Token:
        token = self._peek()
        if token.kind != kind:
            hint = " (put a name with spaces in backquotes)" if token.kind == "name" else ""
            self._fail(_ADVICE.get(token.kind, f"expected {wanted}{hint}"), token)
        return self._next()

    def _operand(self, wanted: str) -> Node:
        token = self._peek()
        if token.kind == "number":
            return self._number(self._next())
        if token.kind == "text":
            return Node("text", re.sub(r"\\(.)", r"\1", self._next().text[1:-1]), token.position)
        if token.kind in ("(", "+", "-", "!"):
            # Among terms, a minus removes all of a:b. In arithmetic it binds more tightly.
            sign = _PRECEDENCE["sign" if self._open_calls else "*"]
            inner = self._nested(self._next(), {"(": 0, "!": _PRECEDENCE["!"]}.get(token.kind, sign))
            if token.kind == "(":
                self.expect(")", "a closing parenthesis")
            return Node("operator", token.kind, token.position, (inner,))
        self.expect("name", wanted)
        return self._call(token) if self._accept("(") else Node("name", token.text, token.position)

    def _number(self, token: _Token) -> Node:
        value = float(token.text.removesuffix("L"))
        if not math.isfinite(value):
            self._fail("this number is too large", token)
        return Node("number", print_number(value), token.position)

    def _call(self, function: _Token) -> Node:
        keywords: list[str] = []
        arguments = []
        self._open_calls += 1
        while not self._accept(")"):
            if keywords:
                self.expect(",", "a comma or a closing parenthesis")
            named = self._peek().kind == "name" and self._tokens[self._at + 1].kind == "="
            keywords.append(quote(self._peek().text) if named else "")
            self._at += 2 * named
            arguments.append(self._nested(function, 0))
        self._open_calls -= 1
        return Node("call", function.text, function.position, tuple(arguments), tuple(keywords))

    def _nested(self, opening: _Token, loosest: int) -> Node:
        if self._depth == MAX_DEPTH:
            self._fail(f"parentheses, calls and signs may nest {MAX_DEPTH} deep at most", opening)
        self._depth += 1
        node = self.expression("a field name", loosest)
        self._depth -= 1
        return node

    def _peek(self) -> _Token:
        return self._tokens[self._at]

    def _next(self) -> _Token:
        self._at += 1
        return self._tokens[self._at - 1]

    def _accept(self, kind: str) -> bool:
        found = self._peek().kind == kind
        self._at += found
        return found

    def _fail(self, problem: str, token: _Token) -> NoReturn:
        raise FormulaError(problem, self._text, token.position)
