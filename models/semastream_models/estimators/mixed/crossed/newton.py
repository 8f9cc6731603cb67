"""Newton's method with derivatives by finite differences, for the few variance parameters of a refit.

SciPy's BFGS finds the same optimum, and takes up to twice as long.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from semastream_models.numeric.jit import Floats

_STEP = 1e-3  # of a difference, relative to a parameter's scale
_TOLERANCE = 1e-6  # of the gain in deviance that a step promises
_MAX_STEPS, _MAX_HALVINGS = 100, 8
_MAX_SIZE = 1e5  # of a parameter, which only a likelihood without a peak takes it beyond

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
        if gain < _TOLERANCE:
            # The last step is taken on trust: the gradient keeps its digits after the value has stopped changing.
            trial = objective(last := point + step * scales)
            return Minimum(trial, last, True) if trial < value + _TOLERANCE else Minimum(value, point, True)
        before = value
        value, point = _search_line(objective, point, value, step * scales)
        if before - value < 0.01 * _TOLERANCE or np.abs(point).max() > _MAX_SIZE:
            return Minimum(value, point, gain < 1e3 * _TOLERANCE)
    return Minimum(value, point, not len(point))


def _search_line(objective: Objective, point: Floats, value: float, step: Floats) -> tuple[float, Floats]:
    """Shorten the step until it gains. A long one that gains at once is stretched for as long as that gains more."""
    for shortened in range(_MAX_HALVINGS):
        if (trial := objective(point + step)) < value:
            while (
                not shortened and 0.3 < np.abs(step).max() < _MAX_SIZE and (far := objective(point + 2 * step)) < trial
            ):
                trial, step = far, 2 * step
            return trial, point + step
        step = step / 3.0
    return value, point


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
