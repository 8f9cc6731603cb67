"""A response on the real line, with normal errors."""

import numpy as np

from semastream_models.numeric.jit import Floats
from semastream_models.spec.family import Family


def absolute_error(observed: Floats, predicted: Floats) -> Floats:
    return np.abs(predicted - observed)


GAUSSIAN = Family("gaussian", "real", absolute_error, "mean absolute error", interval_covers_response=True)
