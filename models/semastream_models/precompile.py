"""Compile the kernels ahead of their first use. `python -m semastream_models.precompile` does so for every kind."""

import numpy as np

from semastream_models.estimators.registry import ModelSpec
from semastream_models.simulate import SCENARIOS
from semastream_models.state.arrays import NO_SLOT, Rows
from semastream_models.state.table import Table


def warm_up(spec: ModelSpec) -> None:
    """Run every kernel of a model once. What is compiled serves all models of its kind and method."""
    table, rows = Table(spec), Rows.blank(4, len(spec.design.variables))
    rows.y[:] = 0.0, 1.0, 1.0, 0.0
    rows.values[2:] = 1.0
    keyed = table.model.id_field is not None
    slots = table.admit(["a", "b"], 0).repeat(2) if keyed else np.full(4, NO_SLOT)
    table.model.update(table.state, rows, slots, np.zeros(4, dtype=np.int64))
    table.model.summary(table.state)
    if keyed:
        table.model.sweep(table.state, slots[:1])
        table.model.individual(table.state, 0)
        table.recount(0)


def warm_up_every_kind() -> None:
    for scenario in SCENARIOS.values():
        warm_up(ModelSpec.of(**scenario(individuals=2).model))
    warm_up(ModelSpec.of("sema", "y ~ (1 | id)", method="paper"))


if __name__ == "__main__":
    warm_up_every_kind()
