"""Formulas in lme4's syntax. They are parsed, and never evaluated as code."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from semastream_models.spec.syntax import Node, NodeError, parse_formula
from semastream_models.spec.terms import Expansion, RandomTerm, Term
from semastream_models.spec.transforms.compiler import Compiler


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

    @staticmethod
    def parse(text: str) -> "Formula":
        """Read a formula, or raise a FormulaError that points at what is wrong."""
        try:
            return _read(*parse_formula(text))
        except NodeError as error:
            raise error.within(text) from None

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
