"""The functions whose constants come from data, unless the call spells them out."""

from collections.abc import Callable

import numpy as np

from semastream_models.errors import ModelError
from semastream_models.numeric.jit import Floats
from semastream_models.spec.distribution import Distribution
from semastream_models.spec.transforms import bases
from semastream_models.spec.transforms.base import Constants, Transform, constant, derive
from semastream_models.spec.transforms.call import Call

MAX_DEGREE = 20

STATISTICS: dict[str, Callable[[Distribution], float]] = {
    "mean": lambda data: data.mean,
    "median": lambda data: float(data.quantiles(np.array([0.5]))[0]),
    "sd": lambda data: data.spread(data.mean),
    "var": lambda data: data.spread(data.mean) ** 2,
    "min": lambda data: data.lowest,
    "max": lambda data: data.highest,
}


def statistic(call: Call) -> Transform:
    measure = STATISTICS[call.node.value]
    found = call.constants(call.number(), {"value": 1}, lambda data: {"value": measure(data)})
    return constant(1.0, resolved=False) if found is None else constant(found["value"][0])


def scale(call: Call) -> Transform:
    """Of a number, or of each column of a matrix."""
    x, known = call.value(), {}
    x, width = (x, len(x.suffixes)) if x.suffixes else (call.number(), 1)
    for name, neutral in (("center", 0.0), ("scale", 1.0)):
        if not call.is_flag(name):
            known[name], *more = call.numbers(name)
            if more:
                raise call.error(f"takes one number for {name}", call.given[name])
        elif not call.flag(name, default=True):
            known[name] = neutral

    def fit(data: Distribution) -> Constants:
        centre = known.get("center", data.mean)
        if "scale" not in known and data.spread(centre) == 0:
            raise ModelError(f"{call.node} needs values that vary, and all are {centre:g}")
        both = {"center": centre, "scale": data.spread(centre)}
        return {name: value for name, value in both.items() if name not in known}

    lacking = {name: width for name in ("center", "scale") if name not in known}
    if (found := call.constants(x, lacking, fit) if lacking else {}) is None:
        return derive(np.zeros_like, x, suffixes=x.suffixes, resolved=False)
    centre, spread = (np.squeeze(found[name] if name in found else known[name]) for name in ("center", "scale"))
    if not spread.all():
        raise call.error("cannot divide by a scale of 0")
    return derive(lambda numbers: (numbers - centre) / spread, x, suffixes=x.suffixes)


def poly(call: Call) -> Transform:
    x, degree = call.number(), call.whole("degree", 1, 1, MAX_DEGREE)
    if call.flag("raw"):
        return _matrix(call, x, degree, lambda values: np.vander(values, degree + 1, increasing=True)[:, 1:])

    def fit(data: Distribution) -> Constants:
        points, counts = data.weighted()
        if len(points) <= degree:
            raise ModelError(f"{call.node} needs more than {degree} different values, and there are {len(points)}")
        return dict(zip(("alpha", "norm2"), bases.polynomial_constants(points, counts, degree), strict=True))

    found = call.constants(x, {"alpha": degree, "norm2": degree + 2}, fit)
    if found and min(found["norm2"]) <= 0:
        raise call.error("needs positive numbers in norm2")
    return _matrix(call, x, degree, bases.polynomial(found["alpha"], found["norm2"]) if found else None)


def spline(call: Call) -> Transform:
    """`ns` or `bs`. With `df`, the inner knots are quantiles."""
    x, natural, intercept = call.number(), call.node.value == "ns", call.flag("intercept")
    degree = call.whole("degree", 3, 1, MAX_DEGREE)
    fewest = (1 if natural else degree) + intercept
    known = {name.lower().replace(".", "_"): call.numbers(name) for name in call.given if name.endswith("knots")}
    inner = len(known["knots"]) if "knots" in known else max(call.whole("df", fewest, 1) - fewest, 0)
    lacking = {name: size for name, size in (("knots", inner), ("boundary_knots", 2)) if size and name not in known}

    def fit(data: Distribution) -> Constants:
        boundary = sorted(known.get("boundary_knots", [data.lowest, data.highest]))
        inside = data.within(boundary[0], boundary[-1])
        if len(inside.weighted()[0]) < 2:
            raise ModelError(f"{call.node} needs values that vary between its boundary knots")
        both = {"knots": inside.quantiles(np.linspace(0, 1, inner + 2)[1:-1]).tolist(), "boundary_knots": boundary}
        return {name: both[name] for name in lacking}

    if (found := call.constants(x, lacking, fit) if lacking else {}) is None:
        return _matrix(call, x, inner + fewest, None)
    knots, boundary = sorted((known | found).get("knots", [])), sorted((known | found)["boundary_knots"])
    if len(boundary) != 2 or not 0 < boundary[1] - boundary[0] < np.inf:
        raise call.error("needs two different boundary knots")
    if knots and not boundary[0] <= knots[0] <= knots[-1] < boundary[1]:
        raise call.error(f"has the knots {knots}, which are not all within {boundary}: lower df, or give the knots")
    if natural:
        return _matrix(call, x, inner + fewest, bases.natural_spline(knots, boundary, intercept=intercept))
    return _matrix(call, x, inner + fewest, bases.b_spline(knots, boundary, degree, intercept=intercept))


def _matrix(call: Call, x: Transform, width: int, basis: bases.Basis | None) -> Transform:
    """As in R, a single column has no suffix."""
    if not x.inputs:
        raise call.error("needs a field")

    def columns(values: Floats) -> Floats:
        matrix = np.zeros((len(values), width)) if basis is None else basis(values)
        return matrix if width > 1 else matrix[:, 0]

    suffixes = tuple(str(column + 1) for column in range(width)) if width > 1 else ()
    return derive(columns, x, suffixes=suffixes, resolved=x.resolved and basis is not None)
