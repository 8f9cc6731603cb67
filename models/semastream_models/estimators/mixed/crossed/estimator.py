"""The mixed model over the crossed kernel."""

from functools import partial

from semastream_models.estimators.mixed.crossed import kernel
from semastream_models.estimators.mixed.model import MixedModel

Crossed = partial(MixedModel, kernel=kernel.Crossed)
