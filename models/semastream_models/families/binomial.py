"""A response of yes or no, with the logit link."""

import numpy as np

from semastream_models.numeric.jit import Floats
from semastream_models.spec.family import Family


def log_loss(observed: Floats, predicted: Floats) -> Floats:
    probability = predicted.clip(1e-15, 1 - 1e-15)
    return np.asarray(-observed * np.log(probability) - (1 - observed) * np.log1p(-probability))


BINOMIAL = Family("binomial", "binary", log_loss, "log loss", interval_covers_response=False)
