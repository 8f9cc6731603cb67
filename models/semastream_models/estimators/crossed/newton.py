"""Newton's method with derivatives by finite differences, for the few variance parameters of a refit."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from semastream_models.numeric.jit import Floats

_STEP = 1e-3  # of a difference, relative to a parameter's scale
_TOLERANCE = 1e-6  # of the gain in deviance that a step promises
_MAX_STEPS, _MAX_HALVINGS = 200, 12

Objective = Callable[[Floats], float]


class Minimum(NamedTuple):
    value: float
    point: Floats
    converged: bool


def minimise(objective: Objective, point: Floats, scales_at: Callable[[Floats], Floats]) -> Minimum:
    """Descend from a point. `scales_at` gives the size of each parameter, which no step exceeds by much."""
    value = objective(point)
    for _ in range(_MAX_STEPS if len(point) else 0):
        scales = scales_at(point)
        step, gain = _newton_step(*_derivatives(objective, point, value, scales))
        # The last step is taken on trust: the gradient keeps its digits after the value has stopped changing.
        slack = _TOLERANCE if gain < _TOLERANCE else 0.0
        for _ in range(1 if slack else _MAX_HALVINGS):
            if (trial := objective(point + step * scales)) < value + slack:
                point, value = point + step * scales, trial
                break
            step /= 3.0
        else:
            return Minimum(value, point, gain < 1e3 * _TOLERANCE)
        if slack:
            return Minimum(value, point, converged=True)
    return Minimum(value, point, not len(point))


def _derivatives(objective: Objective, point: Floats, value: float, scales: Floats) -> tuple[Floats, Floats]:
    """The gradient and the Hessian, in units of the scales."""
    steps = np.diag(_STEP * scales)
    up, down = (np.array([objective(point + sign * step) for step in steps]) - value for sign in (1, -1))
    hessian = np.diag(up + down)
    for one, other in itertools.combinations(range(len(point)), 2):
        both = objective(point + steps[one] + steps[other]) - value
        hessian[one, other] = hessian[other, one] = both - up[one] - up[other]
    return (up - down) / (2 * _STEP), hessian / _STEP**2


def _newton_step(gradient: Floats, hessian: Floats) -> tuple[Floats, float]:
    """A step downhill along each of the Hessian's axes, and the gain that it promises.

    A variance of zero is always a stationary point. Where it is a saddle, the step leaves it.
    """
    curvatures, axes = np.linalg.eigh(hessian)
    slopes = axes.T @ gradient
    lengths = np.minimum(np.abs(slopes) / np.maximum(np.abs(curvatures), 1e-6), 2.0)
    lengths = np.where(curvatures < -1e-3 - 1e-3 * abs(curvatures[-1]), np.maximum(lengths, 0.5), lengths)
    gain = np.abs(slopes) @ lengths - 0.5 * curvatures @ lengths**2
    return axes @ np.where(slopes > 0.0, -lengths, lengths), float(gain)
