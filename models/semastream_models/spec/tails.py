"""How far out a value may lie before it is wild. Holding goes by this, and so do the constants of a formula."""

from semastream_models.numeric.jit import lean_kernel

# The least factor puts the limit of a normal distribution at 17 standard deviations. Its quantiles have a ratio of 1.8.
_LEAST_FACTOR, _GREATEST_FACTOR, _LIGHT_TAIL = 7.5, 500.0, 2.15


@lean_kernel
def tail_limit(q80: float, q98: float, count: float) -> float:
    """The distance beyond which a value is wild, from two quantiles of `count` distances.

    Their ratio measures how heavy the tail is, as in a Pareto fit, and a heavy tail earns a wide limit. So does a
    small sample, whose quantiles may be small by chance.
    """
    factor = _LEAST_FACTOR * max(q98 / q80 / _LIGHT_TAIL, 1.0) ** 5
    return q98 * min(factor, _GREATEST_FACTOR) * (1.0 + (8.0 / count) ** 2)
