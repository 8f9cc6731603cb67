"""The parts of a mixed model's summary."""

import math
from collections.abc import Sequence

import numpy as np

from semastream_models.estimators.base import Summary
from semastream_models.estimators.mixed.blocks import block_slices
from semastream_models.numeric.jit import Flags, Floats
from semastream_models.numeric.matrices import whitener
from semastream_models.spec.design import GroupingFactor
from semastream_models.spec.model_spec import ModelSpec

SINGULAR = 1e-8
"""A fit is singular if some direction of the effects adds less than this share of σ². lme4's 1e-4, squared."""


def response_scale(spec: ModelSpec) -> Summary:
    """`scale`, if the response is a function of the fields. A computed proportion or count is on no other scale."""
    transformed = spec.design.program.response is None and spec.family.support == "real"
    return {"scale": spec.design.formula.response} if transformed else {}


def fixed_effects(names: Sequence[str], beta: Floats, covariance: Floats, used: Flags, estimable: Flags) -> Summary:
    """`fixed`, `se` and `aliased`. A column that the fit has not used has no standard error."""
    errors = np.sqrt(covariance.diagonal().clip(min=0.0)).tolist()
    return {
        "fixed": dict(zip(names, beta.tolist(), strict=True)),
        "se": {name: error if ok else None for name, error, ok in zip(names, errors, used, strict=True)},
        "aliased": [name for name, ok in zip(names, estimable, strict=True) if not ok],
    }


def criteria(loglik: float, count: int, events: float, converged: bool) -> Summary:
    """What a refit with `count` parameters adds to a summary."""
    aic, bic = (float(penalty * count - 2.0 * loglik) for penalty in (2.0, math.log(max(events, 1.0))))
    return {"loglik": float(loglik), "aic": aic, "bic": bic, "converged": converged}


def random_terms(factor: GroupingFactor, phi: Floats, levels: int) -> list[Summary]:
    """An entry of `random` for each term. As in lme4's VarCorr, a second term on `g` is named `g.1`."""
    return [
        {
            "group": f"{factor.name}.{at}" if at else factor.name,
            "factor": factor.name,
            "terms": list(factor.columns.names[block]),
            "phi": phi[block, block].tolist(),
            "levels": levels,
        }
        for at, block in enumerate(block_slices(factor.blocks))
    ]


def describe_effects(gamma: Floats, mean_zz: Floats, blocks: tuple[int, ...], residual: float | None) -> Summary:
    """`icc` and `singular`. `residual` is the response's own variance, in the units of Γ, if it has a fixed one."""
    added: list[float] = []
    for block in block_slices(blocks):
        loadings = mean_zz[block, block] @ whitener(mean_zz[block, block])
        added += np.linalg.eigvalsh(loadings.T @ gamma[block, block] @ loadings).tolist()
    singular = {"singular": len(added) < len(gamma) or any(variance < SINGULAR for variance in added)}
    return singular if residual is None else {"icc": max(sum(added) / (sum(added) + residual), 0.0), **singular}
