"""What the rest of the code needs to know of a response's distribution. The families themselves are in families/."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from semastream_models.numeric.jit import Floats


@dataclass(frozen=True)
class Family:
    name: str
    support: Literal["real", "binary", "count"]
    """The values that a response may have."""
    loss: Callable[[Floats, Floats], Floats]
    """The error of each prediction, from the observed and the predicted values."""
    loss_name: str
    """What the mean of those errors is called."""
    interval_covers_response: bool
    """Whether a prediction's interval is for the response itself. Otherwise it is for the response's mean."""
