"""Compile the kernels ahead of their first use. `python -m semastream_models.precompile` does so for every kind."""

from semastream_models.engine.engine import Engine
from semastream_models.estimators.registry import define
from semastream_models.simulate import SCENARIOS
from semastream_models.spec.model_spec import ModelSpec


def warm_up(spec: ModelSpec, *, refit: bool = False) -> None:
    """Run every kernel of a model once. What is compiled serves all models of its kind and method."""
    engine, rows = Engine(spec), spec.blank_rows(6)
    low, high = spec.family.domain.examples
    rows.y[:] = low, high, high, low, high, low
    rows.values[1:] = 1.0
    ids = None if spec.id_field is None else ["b", "a", "a", "b", "b", "a"]
    engine.apply(ids, rows)
    # Until then events are only kept raw, and the kernels that judge them have not run.
    engine.conclude()
    engine.apply(ids and ids[-1:], rows.take(slice(-1, None)))
    engine.summary()
    if refit and engine.estimator.refits_from_events:
        engine.refit("ml")
    if spec.id_field is not None:
        engine.sweep(engine.table.find(["a"]))
        engine.individual("a")
        engine.recompute_sums(0)


def examples() -> dict[str, ModelSpec]:
    """A model for each set of kernels, by name. The paper's conditions share those of `smart-scale`."""
    scenarios = {name: make for name, make in SCENARIOS.items() if not name.startswith("sema-")}
    return {name: define(**make(individuals=2).model) for name, make in scenarios.items()} | {
        "paper": define("sema", "y ~ (1 | id)", method="paper"),
        "traits": define("sema", "y ~ x + (1 | id)", remember=["x"]),
    }


if __name__ == "__main__":
    for example in examples().values():
        warm_up(example, refit=True)
