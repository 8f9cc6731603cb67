"""From the scale of a formula's left side, such as log(price), back to that of the target, which is its first field."""

import numpy as np

from semastream_models.errors import ModelError
from semastream_models.library.data import Data, Frame
from semastream_models.numeric.jit import Floats
from semastream_models.spec.design import MAX_VALUE
from semastream_models.spec.model_spec import ModelSpec
from semastream_models.spec.reading import Reader, evaluate

_HALVINGS = 60  # from the whole range of values down to the last digit
_NUDGE = 1e-6


def as_target(spec: ModelSpec, data: Data, predicted: Floats, usual: float) -> Floats:
    """The targets at which the left side equals these predictions, or comes nearest.

    They are found by bisection, on the stretch around a `usual` target where the left side keeps rising or falling.
    """
    program, field = spec.design.program, spec.design.response_fields[0]
    if program.response is not None:
        return predicted
    left, frame, reader = program.responses[0], Frame(data, spec.fields), Reader(spec.options)
    others = {
        each: reader.input(each, frame.fields.field(each.field), MAX_VALUE, optional=True)
        for each in left.inputs
        if each.field != field
    }

    def value_and_slope(position: Floats) -> tuple[Floats, Floats]:
        targets = np.sinh([position, position + _NUDGE]) * unit
        here, beyond = evaluate(left, dict.fromkeys(left.inputs, targets) | others)
        return here, np.sign(beyond - here)

    unit = abs(usual) or 1.0
    near = np.full(len(predicted), np.arcsinh(usual / unit))
    with np.errstate(all="ignore"):
        start, slope = value_and_slope(near)
        if len(program.responses) > 1 or (slope == 0.0).any():
            raise ModelError(
                f"{spec.design.formula.response} cannot be turned back into {field}: pass it as the target"
            )
        way = np.sign(predicted - start)
        far = near + way * slope * np.arcsinh(MAX_VALUE)
        for _ in range(_HALVINGS):
            middle = (near + far) / 2.0
            value, own_slope = value_and_slope(middle)
            short = (own_slope == slope) & (way * (value - start) >= 0.0) & (way * (predicted - value) >= 0.0)
            near, far = np.where(short, middle, near), np.where(short, far, middle)
    return np.asarray(np.where(np.isnan(far), np.nan, np.sinh(near) * unit))
