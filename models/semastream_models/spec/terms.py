"""The algebra of terms, as in R's `terms` and lme4's `findbars`: + - * : / ^ %in%, and the bars of random terms."""

from dataclasses import dataclass
from functools import reduce

from semastream_models.spec.syntax import MAX_HEIGHT, Node, NodeError

MAX_TERMS = 256
MAX_RANDOM_TERMS = 32

Term = tuple[str, ...]
"""The labels of the variables that are multiplied together. The intercept is the empty term."""

_Terms = list[frozenset[str]]
_CROSSING = ("+", "-", "*", ":", "/", "^", "%in%")


@dataclass(frozen=True)
class RandomTerm:
    """Effects that are correlated with each other, and with no others."""

    terms: tuple[Term, ...]
    group: str
    """The grouping factor's name, as lme4 gives it."""
    parts: tuple[str, ...]
    """The labels of what is crossed to make that factor: one, or several for a:b and a/b."""


class Expansion:
    """The right side of a formula, expanded."""

    def __init__(self, side: Node) -> None:
        self.nodes: dict[str, Node] = {}
        """The expression that each label stands for."""
        self.random: list[RandomTerm] = []
        self.offsets: list[str] = []
        self.fixed = _Part(self, outermost=True).expand(side)

    def label(self, node: Node) -> str:
        if node.height > MAX_HEIGHT:
            raise NodeError(f"a variable may be {MAX_HEIGHT} operations deep at most", node)
        if self.nodes.setdefault(node.label, node).kind != node.kind:
            raise NodeError("a field and a function call have the same name: rename the field", node)
        return node.label

    def add_random(self, bar: Node) -> None:
        effects, grouping = bar.operands
        terms = _Part(self, outermost=False).expand(effects)
        if not terms:
            raise NodeError("the random term has no effects", bar)
        if grouping.height > MAX_HEIGHT:
            raise NodeError("this grouping factor has too many parts", grouping)
        for block in [(term,) for term in terms] if bar.value == "||" else [terms]:
            for group in self._groups(grouping.bare()):
                term = RandomTerm(block, group.label, tuple(dict.fromkeys(self._parts(group))))
                if term not in self.random:
                    self.random.append(term)
        if len(self.random) > MAX_RANDOM_TERMS:
            raise NodeError(f"the formula expands to more than {MAX_RANDOM_TERMS} random terms", bar)

    def _groups(self, node: Node) -> list[Node]:
        """The factors of a nesting, innermost first: a/b/c gives c:(b:a), b:a and a."""
        if not node.is_operator("/"):
            return [node]
        groups = self._groups(node.operands[0].bare())
        for inner in self._nesting(node.operands[1].bare()):
            outer = groups[0]
            if outer.kind == "operator":
                outer = Node("operator", "(", node.position, (outer,))
            groups.insert(0, Node("operator", ":", node.position, (inner, outer)))
            if len(groups) > 8:
                raise NodeError("a nesting may have 8 levels at most", node)
        return groups

    def _nesting(self, node: Node) -> list[Node]:
        nested = node.is_operator("/")
        return [each for side in node.operands for each in self._nesting(side.bare())] if nested else [node]

    def _parts(self, node: Node) -> list[str]:
        unnamed = [operand for operand, key in zip(node.operands, node.keywords, strict=False) if not key]
        if node.is_operator(":", "(", "%in%"):
            return [part for operand in node.operands for part in self._parts(operand)]
        if node.is_call("interaction") and unnamed:
            return [part for operand in unnamed for part in self._parts(operand)]
        if node.is_call("factor", "as.factor", "ordered", "as.character") and len(unnamed) == len(node.operands) == 1:
            return self._parts(unnamed[0])
        if node.kind not in ("name", "call"):
            raise NodeError("a grouping factor is a field, a:b or a/b. Write crossed ones as (1 | a) + (1 | b)", node)
        return [self.label(node)]


class _Part:
    """The fixed part, or what stands before a bar."""

    def __init__(self, expansion: Expansion, *, outermost: bool) -> None:
        self._expansion = expansion
        self._outermost = outermost
        self._intercept = True
        self._order: dict[str, int] = {}
        self._addends: set[Node] = set()
        """Those of any sum. A 0 or 1 among them sets the intercept, even in (a + 0)/b."""

    def expand(self, node: Node) -> tuple[Term, ...]:
        """Terms in R's order: by degree, and then as they were written."""
        terms = sorted(self._terms(node, adding=True, summand=True), key=len)
        return ((),) * self._intercept + tuple(tuple(sorted(term, key=self._order.__getitem__)) for term in terms)

    def _terms(self, node: Node, *, adding: bool, summand: bool) -> _Terms:
        """`summand` says that only + and - stand above the node. A long sum is a deep tree, hence the loop."""
        chain = []
        while node.is_operator(*_CROSSING) and len(node.operands) == 2:
            summand = summand and node.value in ("+", "-")
            chain.append((node, summand))
            self._addends.update(node.operands if node.value in ("+", "-") else ())
            node = node.operands[0]
        terms = self._operand(node, adding=adding, summand=summand)
        for operator, in_sum in reversed(chain):
            if operator.value == "^":
                terms = _power(terms, operator)
                continue
            symbol, operand = operator.value, operator.operands[1]
            if symbol == "+" and operand.is_operator("-") and len(operand.operands) == 1:
                symbol, operand = "-", operand.operands[0]
            right = self._terms(operand, adding=adding != (symbol == "-"), summand=in_sum)
            terms = _bounded(_combine(symbol, terms, right), operator)
        return terms

    def _operand(self, node: Node, *, adding: bool, summand: bool) -> _Terms:
        added = adding and summand and self._outermost
        if node.is_operator("(") and node.bare().is_operator("|", "||") and not added:
            raise NodeError("a random term can only be added to the formula, with +", node)
        if node.is_operator("(", "+", "-"):
            self._addends.update(node.operands if node in self._addends else ())
            terms = self._terms(node.operands[0], adding=adding != (node.value == "-"), summand=summand)
            return [] if node.value == "-" else terms
        if node.is_operator("|", "||"):
            if not added:
                raise NodeError("each random term needs its own parentheses, as in (1 | a) + (1 | b)", node)
            self._expansion.add_random(node)
        elif node.kind == "number":
            if node.value not in ("0", "1") or not (summand or node in self._addends):
                raise NodeError("only 0 and 1 may stand in a formula, added or removed: put arithmetic in I()", node)
            self._intercept = (node.value == "1") == adding
        elif node.is_call("offset"):
            if not added:
                raise NodeError("an offset can only be added to the fixed part, with +", node)
            self._expansion.offsets.append(self._expansion.label(node))
        elif node.kind == "text":
            raise NodeError("a field's name goes in backquotes, not in quotes", node)
        else:
            label = self._expansion.label(node)
            self._order.setdefault(label, len(self._order))
            return [frozenset([label])]
        return []


def _combine(operator: str, left: _Terms, right: _Terms) -> _Terms:
    match operator:
        case "+":
            return left + right
        case "-":
            return [term for term in left if term not in right]
        case ":":
            return [a | b for a in left for b in right]
        case "*":
            return left + right + _combine(":", left, right)
        case "/":
            return left + _combine("%in%", right, left)
    everything = reduce(frozenset.union, right, frozenset[str]())
    return [term | everything for term in left]


def _power(terms: _Terms, operator: Node) -> _Terms:
    exponent = operator.operands[1].bare()
    if exponent.kind != "number" or not exponent.value.isdigit() or exponent.value == "0":
        raise NodeError("among terms, ^ takes a whole number, as in (a + b)^2. Write a power as I(x^2)", operator)
    if len(terms) == 1 and exponent.value != "1":
        # R would drop the power without a word, which nobody means.
        raise NodeError("among terms, ^ only crosses a sum, as in (a + b)^2: write a power as I(x^2)", operator)
    crossed = terms
    for _ in range(int(exponent.value) - 1):
        before, crossed = crossed, _bounded(_combine(":", terms, crossed), operator)
        if len(crossed) == len(before):
            break
    return crossed


def _bounded(terms: _Terms, operator: Node) -> _Terms:
    terms = list(dict.fromkeys(terms))
    if len(terms) > MAX_TERMS:
        raise NodeError(f"the formula expands to more than {MAX_TERMS} terms", operator)
    return terms
