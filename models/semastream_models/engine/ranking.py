"""Ranks candidates by their predictions, or by what they might turn out to be worth. See docs/ranking.md."""

from collections.abc import Sequence
from functools import cache
from typing import Annotated, Any, Literal

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from semastream_models.engine.engine import Engine
from semastream_models.estimators.base import Belief
from semastream_models.numeric.jit import Floats
from semastream_models.spec.columns import Fields
from semastream_models.spec.design import MAX_VALUE
from semastream_models.spec.model_spec import ModelSpec
from semastream_models.spec.reading import Faults, Reader
from semastream_models.spec.rows import Rows
from semastream_models.spec.transforms.base import Input
from semastream_models.spec.values import shown
from semastream_models.state.arrays import LOWER, PREDICTED, UPPER

# Propensities are counted over further draws: so many numbers in all, which take about as long as the predictions.
_NUMBERS, _FEWEST_DRAWS, _MOST_DRAWS = 1 << 18, 256, 16_384
_ROUNDS = 4  # arrays of the full size would each be mapped afresh, which takes longer than the arithmetic
_TABLE = 1024
_OPTIMISM = 1.6449  # the 95% quantile, in standard deviations


def _whole(number: object) -> object:
    return int(number) if isinstance(number, np.integer) else number


class Policy(BaseModel):
    """How to rank."""

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True)

    top: Annotated[int, Field(ge=1), BeforeValidator(_whole)] | None = Field(
        None, description="How many to give. By default all."
    )
    explore: Literal["none", "thompson", "ucb"] = "none"
    seed: Annotated[int, Field(ge=0), BeforeValidator(_whole)] | None = Field(
        None, description="Makes exploring repeatable."
    )
    value: str | None = Field(None, description="A field to multiply the prediction by, such as a price.")


def complaint(error: ValidationError) -> tuple[str, str]:
    """The first setting of a policy that is wrong, and a line that says why."""
    first = error.errors()[0]
    setting = str(first["loc"][0] if first["loc"] else first["input"])
    return setting, f"{shown(setting)} is wrong: {first['msg'][0].lower()}{first['msg'][1:]}"


def read_values(spec: ModelSpec, candidates: Fields, field: str) -> tuple[Floats, Faults]:
    """The field that a policy names as the `value`."""
    reader = Reader(spec.options)
    return reader.input(Input(field, "number"), candidates.field(field), MAX_VALUE), reader.faults


def rank(
    engine: Engine, ids: Sequence[str] | None, rows: Rows, out: Floats, values: Floats | None, policy: Policy
) -> dict[str, NDArray[Any]]:
    """Columns with a row for each of the best candidates, best first. `out` is what the engine predicts for them."""
    count = len(out)
    scores = out[:, PREDICTED] if values is None else out[:, PREDICTED] * values
    if policy.explore == "none" or not count:
        order = np.argsort(-scores, kind="stable")
        propensities = 1.0 * (np.arange(count) == order[:1].sum())
    else:
        random, (belief, _) = np.random.default_rng(policy.seed), engine.belief(ids, rows)
        if belief is None:
            scores, propensities = np.zeros(count), np.full(count, 1.0 / count)
        elif policy.explore == "ucb":
            scores = upper_bounds(belief, values)
            propensities = _wins(scores[:, None])
        else:
            scores = draw(belief, values, random)
            propensities = _chances(belief, values, scores, random)
        order = np.lexsort((random.random(count), -scores))
    columns = {"predicted": out[:, PREDICTED], "lower": out[:, LOWER], "upper": out[:, UPPER]}
    columns |= {"score": np.nan_to_num(scores), "propensity": propensities}
    best = order[: policy.top]
    return {"index": best} | {name: column[best] for name, column in columns.items()}


def draw(belief: Belief, values: Floats | None, random: np.random.Generator) -> Floats:
    """Thompson sampling: what each candidate is worth under one draw from the joint belief."""
    eta = belief.mean.copy()
    for levels, loadings in belief.parts:
        distinct, level_of = np.unique(levels, return_inverse=True)
        eta += (loadings * random.standard_normal((len(distinct), loadings.shape[1]))[level_of]).sum(axis=1)
    return belief.response(eta) * (1.0 if values is None else values)


def upper_bounds(belief: Belief, values: Floats | None) -> Floats:
    """What each candidate is worth at best.

    The least variance among them counts apart from the rest. Otherwise an uncertainty that all have in common, such as
    that about a new user, would drown the differences.
    """
    variance, worth = belief.variance, 1.0 if values is None else values
    deviation = np.sqrt(variance.min()) + np.sqrt(variance - variance.min())
    return belief.response(belief.mean + np.copysign(_OPTIMISM * deviation, worth)) * worth


def _chances(belief: Belief, values: Floats | None, drawn: Floats, random: np.random.Generator) -> Floats:
    """How often each candidate wins. The draw that ranked them counts too, so its winner's share is never zero."""
    centre, shared, own = belief.mean.max(), [], []
    for levels, loadings in belief.parts:
        distinct, level_of = np.unique(levels, return_inverse=True)
        if len(distinct) == 1:
            shared.append(loadings)
        else:
            own += [(level_of, column[:, None]) for column in loadings.astype(np.float32).T]
    # All that the candidates share is one product of matrices, in which the mean is the loading of a constant.
    columns = np.column_stack([belief.mean - centre, *shared]).astype(np.float32)
    draws, wins = min(max(_NUMBERS // len(drawn), _FEWEST_DRAWS), _MOST_DRAWS) // _ROUNDS, _wins(drawn[:, None])
    for _ in range(_ROUNDS):
        normals = _normals(np.arange(columns.shape[1]), draws, random)
        normals[0] = 1.0
        eta = columns @ normals
        for level_of, column in own:
            eta += _normals(level_of, draws, random) * column
        # The response rises with η, so without values η alone tells the winner.
        wins += _wins(eta if values is None else _interpolated(belief, centre, eta) * values[:, None])
    return wins / (_ROUNDS * draws + 1)


def _interpolated(belief: Belief, centre: float, eta: NDArray[np.float32]) -> Floats:
    """The response at centre + η, from a table. Working each one out would take ten times as long."""
    low, step = eta.min(), max(np.ptp(eta) / _TABLE, np.float32(1e-30))
    table = belief.response(centre + low + step * np.arange(_TABLE + 2.0))
    place = (eta - low) / step
    below = place.astype(np.intp)
    return np.asarray(table.take(below) + np.diff(table).take(below) * (place - np.floor(place)))


def _wins(scores: NDArray[np.floating]) -> Floats:
    """In how many columns each row has the highest score. Rows that tie share the win."""
    rows, columns = np.divmod(np.flatnonzero(scores == scores.max(axis=0)), scores.shape[1])
    return np.bincount(rows, 1.0 / np.bincount(columns)[columns], len(scores)).astype(np.float64)


def _normals(levels: NDArray[np.integer], draws: int, random: np.random.Generator) -> NDArray[np.float32]:
    """Standard normal numbers, the same for rows of one level. Copying stretches of a pool is ten times as quick."""
    stretches = sliding_window_view(_pool(), draws)
    starts = random.choice(len(stretches), levels.max() + 1, replace=len(levels) > _NUMBERS)
    return np.asarray(stretches[starts[levels]])


@cache
def _pool() -> NDArray[np.float32]:
    return np.random.default_rng(0).standard_normal(4 * _NUMBERS, np.float32)
