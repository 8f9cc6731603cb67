"""A model as a value."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

from semastream_models.errors import ModelError
from semastream_models.spec.columns import ObjectColumn
from semastream_models.spec.design import Design
from semastream_models.spec.family import Family
from semastream_models.spec.options import Options
from semastream_models.spec.reading import Reader
from semastream_models.spec.rows import Operation, Rows
from semastream_models.spec.traits import Traits
from semastream_models.spec.transforms.base import Input, LevelsNeed


@dataclass(frozen=True)
class ModelSpec:
    """Everything that a user says about a model. `estimators.registry.define` makes one and checks it.

    How events are read, what a packet and a record hold, and the shape of a prediction all follow from it.
    """

    kind: str
    family: Family
    design: Design
    options: Options

    def __post_init__(self) -> None:
        self._check_response()
        self._check_remembered()
        self._check_time()
        self._check_fields()
        self._check_substitutes(final=False)

    @property
    def id_field(self) -> str | None:
        """What names the individual, if the model has individuals: a field, or a grouping factor such as a:b."""
        return self.design.factors[0].name if self.design.factors else self.options.id

    @property
    def id_fields(self) -> tuple[str, ...]:
        """The fields that the individual's id is made of."""
        return self.design.factors[0].fields if self.design.factors else tuple(filter(None, [self.options.id]))

    @property
    def id_parts(self) -> tuple[str, ...]:
        """What is crossed to make the individual's id: each a field, or a call on fields."""
        return () if self.id_field is None else self.design.group_parts.get(self.id_field, (self.id_field,))

    @property
    def own_fields(self) -> list[str]:
        """The fields of the id that no other grouping factor has. Any one is enough for a forget."""
        shared = {name for factor in self.design.factors[1:] for name in factor.fields}
        return [name for name in self.id_fields if name not in shared]

    @property
    def response_fields(self) -> list[str]:
        """The fields that an event needs only if it is to be learned: those of the response and of the weights."""
        names = [*self.design.response_fields, *(each.field for each in self._weight_inputs)]
        return [name for name in dict.fromkeys(names) if name not in self.needed_fields]

    @property
    def needed_fields(self) -> list[str]:
        """The fields that a prediction is made from. Some may have defaults, or be remembered."""
        covariates = [each.field for each in self.design.program.inputs]
        names = (*self.id_fields, *covariates, *self.design.group_fields, self.options.time)
        return [name for name in dict.fromkeys(names) if name]

    @property
    def required_fields(self) -> list[str]:
        """The fields that an event must have for a prediction."""
        return [name for name in self.needed_fields if name not in (*self.options.defaults, *self.options.remember)]

    @property
    def fields(self) -> list[str]:
        """Every field that the model reads."""
        return [*self.response_fields, *self.needed_fields]

    @property
    def weighted(self) -> bool:
        """Whether its rows have weights other than 1."""
        return self.options.weights is not None or len(self.design.program.responses) == 2

    @cached_property
    def traits(self) -> Traits | None:
        if not self.options.remember:
            return None
        return Traits(self.design, self.options, self._coded_defaults(self.design.program.inputs, strict=False))

    def blank_rows(self, count: int, operation: Operation = Operation.OBSERVE) -> Rows:
        rows = Rows.blank(count, len(self.design.variables), len(self.design.factors[1:]))
        rows.operation[:] = operation
        return rows

    def require_resolved(self) -> None:
        """Refuse a model whose formula has a call that still lacks its levels or constants."""
        if self.family.domain.ordered and not self.family.levels:
            setting = f'levels = {{ "{self.design.program.response}" = [...] }}'
            raise ModelError(f"{self.kind} needs the levels of {self.design.formula.response}, lowest first: {setting}")
        for label, need in self.design.program.needs.items():
            if isinstance(need, LevelsNeed):
                lack, setting = "levels", f'levels = {{ "{label}" = [...] }}'
            else:
                lack, setting = "constants, which come from data", f'constants = {{ "{label}" = {{...}} }}'
            raise ModelError(
                f"{label} needs its {lack}: `semastream init FILE --formula ...` finds them in a file of events, "
                f"and writes the model's {setting}"
            )
        self._check_substitutes(final=True)

    @property
    def _weight_inputs(self) -> tuple[Input, ...]:
        weights = self.design.program.weights
        return () if weights is None else weights.inputs

    def _check_response(self) -> None:
        program, domain = self.design.program, self.family.domain
        if len(program.responses) == 2 and not domain.trials:
            raise ModelError(f'cbind(successes, failures) is a response for kind = "logistic", not for {self.kind}')
        if program.response is not None and (levels := program.levels.get(program.response)):
            domain.check_levels(self.kind, program.response, levels)

    def _check_time(self) -> None:
        options = self.options
        if options.expire_after is not None and self.id_field is None:
            raise ModelError("expire_after needs individuals: add a random term such as (1 | id), or set `id`")
        if options.drift and (options.sequential or not options.can_drift):
            what = 'method = "paper"' if options.can_drift else self.kind
            raise ModelError(f'{what} has no drift: use a mixed model, such as kind = "sema" or "logistic"')
        if options.drift and not self.design.factors:
            raise ModelError("drift needs individuals: add a random term such as (1 | id)")
        if options.drift and options.half_life is not None:
            raise ModelError("drift already lets the past fade: remove half_life")

    def _check_fields(self) -> None:
        lacks = {
            "drift": None if self.options.drift else "drift = true",
            "groups": None if len(self.design.factors) > 1 else "several grouping factors",
            "probabilities": None if self.family.domain.ordered else 'kind = "ordinal"',
        }
        for name in self.options.fields or ():
            if lacks.get(name):
                raise ModelError(f"fields has {name!r}, which needs {lacks[name]}")

    def _check_remembered(self) -> None:
        if self.options.remember and self.id_field is None:
            raise ModelError("remember needs individuals: add a random term such as (1 | id), or set `id`")
        own = {*self.design.group_fields, *self.id_fields, *self.design.response_fields, self.options.time}
        for name in self.options.remember:
            if name in own or any(each.field == name for each in self._weight_inputs):
                raise ModelError(f"{name!r} cannot be remembered: each event needs its own ids, time and weight")

    def _check_substitutes(self, *, final: bool) -> None:
        """Until it is `final`, a field that is read as a number may yet get levels from a file or a first batch."""
        inputs = [*self.design.program.inputs, *self._weight_inputs]
        allowed = {*(each.field for each in inputs), *self.design.group_fields}
        for name in self.options.defaults:
            if name not in allowed or name in (*self.id_fields, *self.design.response_fields):
                raise ModelError(f"defaults names {name!r}, which is not a covariate, offset, weight or shared factor")
        self._coded_defaults([each for each in inputs if final or each.words])
        for name, level in self.options.other.items():
            factors = [each for each in inputs if each.field == name and each.reading == "level"]
            if not factors and (final or name not in self.design.covariate_fields):
                raise ModelError(f"other names {name!r}, which is not a factor with levels among the covariates")
            if any(each.words and level not in each.words for each in factors):
                raise ModelError(f"other.{name} is {level!r}, which is not one of its declared levels")

    def _coded_defaults(self, inputs: Iterable[Input], *, strict: bool = True) -> dict[Input, float]:
        reader, defaults, limit = Reader(self.options), self.options.defaults, self.design.value_limit()
        coded = {
            each: float(reader.input(each, ObjectColumn([defaults[each.field]]), limit)[0])
            for each in inputs
            if each.field in defaults
        }
        for name, error in reader.faults.values() if strict else ():
            raise ModelError(f"defaults.{name} {error}")
        return coded
