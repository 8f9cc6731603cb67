"""Compile the kernels ahead of their first use. `python -m semastream_models.precompile` does so for every kind."""

import numpy as np

from semastream_models.engine import Engine
from semastream_models.estimators.registry import define
from semastream_models.holding.warm_up import EARLY_EVENTS
from semastream_models.simulate import SCENARIOS
from semastream_models.spec.model_spec import ModelSpec
from semastream_models.spec.rows import Rows


def warm_up(spec: ModelSpec) -> None:
    """Run every kernel of a model once. What is compiled serves all models of its kind and method."""
    count = EARLY_EVENTS + 4
    engine, rows = Engine(spec), Rows.blank(count, len(spec.design.variables), len(spec.design.factors[1:]))
    rows.y[1::3] = rows.values[1::2] = 1.0
    rows.y[np.isnan(rows.y)] = 0.0
    engine.apply(None if spec.id_field is None else ["a", "a", "b", "b"] * (count // 4), rows)
    engine.summary()
    if spec.id_field is not None:
        engine.sweep(engine.table.find(["a"]))
        engine.individual("a")
        engine.recompute_sums(0)


def warm_up_every_kind() -> None:
    for scenario in SCENARIOS.values():
        warm_up(define(**scenario(individuals=2).model))
    warm_up(define("sema", "y ~ (1 | id)", method="paper"))


if __name__ == "__main__":
    warm_up_every_kind()
