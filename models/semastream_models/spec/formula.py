"""Formulas in lme4's syntax. They are parsed, and never evaluated as code."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from semastream_models.errors import ModelError
from semastream_models.spec.syntax import Node, NodeError, parse_formula
from semastream_models.spec.terms import Expansion, RandomTerm, Term
from semastream_models.spec.transforms.compiler import Compiler

_DRIFTS = ("ou", "ar1")
_OTHER_STRUCTURES = ("us", "cs", "toep", "homdiag", "homcs", "homtoep", "hetar1", "exp", "gau", "mat", "rr", "propto")
"""The covariance structures of glmmTMB besides those, and diag()."""


@dataclass(frozen=True)
class Formula:
    """A parsed formula, with its terms in R's order. A variable goes by its label: a field, or a call as R prints it.

    >>> formula = Formula.parse("kg ~ log(age) * sex + (age || person)")
    >>> formula.fixed
    ((), ('log(age)',), ('sex',), ('log(age)', 'sex'))
    >>> print(formula)
    kg ~ 1 + log(age) + sex + log(age):sex + (1 | person) + (0 + age | person)
    """

    response: str
    fixed: tuple[Term, ...]
    random: tuple[Term, ...] = ()
    """The terms on `group`."""
    group: str | None = None
    """The individual, unless `id` names another: the first grouping factor written, or the innermost of a nesting."""
    random_terms: tuple[RandomTerm, ...] = field(default=(), repr=False)
    """Those of every grouping factor, with || and / written out."""
    offsets: tuple[str, ...] = field(default=(), repr=False)
    nodes: Mapping[str, Node] = field(default_factory=dict, compare=False, repr=False)
    """The expression that each label stands for."""
    drift: tuple[str, str] | None = field(default=None, compare=False, repr=False)
    """The time and the grouping factor of glmmTMB's ou() or ar1(), which are other spellings of `drift`."""

    @staticmethod
    def parse(text: str) -> "Formula":
        """Read a formula, or raise a FormulaError that points at what is wrong."""
        try:
            return _read(*parse_formula(text))
        except NodeError as error:
            raise error.within(text) from None

    def with_options(self, options: Mapping[str, Any]) -> dict[str, Any]:
        """A model's options, with those that the formula implies.

        >>> Formula.parse("kg ~ (1 | person) + ou(at + 0 | person)").with_options({})
        {'drift': True, 'time': 'at'}
        """
        if self.drift is None:
            return dict(options)
        time, group = self.drift
        implied = {"drift": True, "time": time} | ({} if group == self.group else {"id": group})
        for name, value in (implied | {"id": group}).items():
            if options.get(name) not in (None, value):
                raise ModelError(f"the formula lets {group} drift over {time}, but {name} is {options[name]!r}")
        return {**options, **implied}

    @property
    def variables(self) -> tuple[str, ...]:
        """The covariates, each once."""
        terms = [*self.fixed, *(term for random in self.random_terms for term in random.terms)]
        return tuple(dict.fromkeys(label for term in terms for label in term))

    @property
    def groups(self) -> dict[str, list[RandomTerm]]:
        """The random terms of each grouping factor. a:b and b:a are one factor, with the name that came first."""
        names: dict[frozenset[str], str] = {}
        groups: dict[str, list[RandomTerm]] = {}
        for term in self.random_terms:
            groups.setdefault(names.setdefault(frozenset(term.parts), term.group), []).append(term)
        return groups

    def __str__(self) -> str:
        fixed = [self._spell(self.fixed), *self.offsets]
        random = [f"({self._spell(term.terms)} | {self._group(term)})" for term in self.random_terms]
        return f"{self._print(self.response)} ~ {' + '.join(fixed + random)}"

    def _spell(self, terms: tuple[Term, ...]) -> str:
        products = (":".join(map(self._print_factor, term)) for term in terms if term)
        return " + ".join(["1" if () in terms else "0", *products])

    def _print_factor(self, label: str) -> str:
        return f"({label})" if self.nodes[label].kind == "operator" else self._print(label)

    def _group(self, term: RandomTerm) -> str:
        return self._print(term.group) if term.parts == (term.group,) else term.group

    def _print(self, label: str) -> str:
        return str(self.nodes[label])


def _read(left: Node, right: Node) -> Formula:
    """glmmTMB's covariance structures are first written in lme4's terms."""
    drifts: list[Node] = []
    plain = _without_structures(right, drifts)
    if not drifts:
        return _expand(left, plain)
    if len(drifts) > 1:
        raise NodeError("only the individual can drift: keep one ou() or ar1()", drifts[1])
    effects, group = drifts[0].operands[0].operands
    time = _time_of(effects, drifts[0])
    stable = Node("operator", "|", group.position, (Node("number", "1", group.position), group))
    own, formula = _expand(left, stable), _expand(left, plain)
    if own.group not in formula.groups:
        formula = _expand(left, Node("operator", "+", group.position, (plain, Node("operator", "(", 0, (stable,)))))
    return replace(formula, drift=(time, str(own.group)))


def _without_structures(side: Node, drifts: list[Node]) -> Node:
    """A sum with diag() as ||, and with ou() and ar1() moved to `drifts`. A long sum is a deep tree, hence the loop."""
    chain = []
    while side.is_operator("+", "-") and len(side.operands) == 2:
        chain.append(side)
        side = side.operands[0]
    rebuilt = _plain_term(side, drifts) or Node("number", "1", side.position)
    for operator in reversed(chain):
        term = _plain_term(operator.operands[1], drifts) if operator.value == "+" else operator.operands[1]
        rebuilt = rebuilt if term is None else replace(operator, operands=(rebuilt, term))
    return rebuilt


def _plain_term(term: Node, drifts: list[Node]) -> Node | None:
    if not (term.is_call("diag", *_DRIFTS, *_OTHER_STRUCTURES) and term.operands and term.operands[0].is_operator("|")):
        return term
    if term.value in _OTHER_STRUCTURES or len(term.operands) > 1:
        raise NodeError(
            f"glmmTMB's {term.value}() is not supported{' with settings' * (term.value not in _OTHER_STRUCTURES)}: "
            "write (x | id) for any covariance, diag(x | id) for none, or ou(t + 0 | id) for drift",
            term,
        )
    if term.value == "diag":
        return Node("operator", "(", term.position, (replace(term.operands[0], value="||"),))
    drifts.append(term)
    return None


def _time_of(effects: Node, structure: Node) -> str:
    """glmmTMB wants the time as a factor, so it may stand in factor() or numFactor()."""
    expansion = Expansion(effects)
    if len(expansion.fixed) == len(expansion.nodes) == 1:
        (time,) = expansion.nodes.values()
        if time.is_call("factor", "as.factor", "numFactor") and len(time.operands) == 1:
            time = time.operands[0]
        if time.kind == "name":
            return time.value
    raise NodeError(f"this takes one time field and no intercept, as in {structure.value}(t + 0 | id)", structure)


def _expand(left: Node, right: Node) -> Formula:
    expansion = Expansion(right)
    on_the_right = list(expansion.nodes.values())
    response = expansion.label(left.bare())
    if not expansion.fixed and not expansion.random:
        raise NodeError("the formula has no terms", right)

    compiler = Compiler()
    compiler.response(left.bare())
    for node in on_the_right:
        if node.label == response:
            raise NodeError("the response cannot also stand on the right of ~", node)
        compiler.offset(node) if node.is_call("offset") else compiler.variable(node)

    random, offsets = tuple(expansion.random), tuple(dict.fromkeys(expansion.offsets))
    if not random:
        return Formula(response, expansion.fixed, offsets=offsets, nodes=expansion.nodes)
    individual = random[0]
    for term in random:
        if set(term.parts) > set(individual.parts):
            individual = term
    own = tuple(term for each in random if set(each.parts) == set(individual.parts) for term in each.terms)
    return Formula(response, expansion.fixed, own, individual.group, random, offsets, expansion.nodes)
