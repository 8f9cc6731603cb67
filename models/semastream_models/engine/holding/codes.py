"""What the column HELD says about a row. It is zero for an ordinary event."""

from semastream_models.engine.holding.histograms import OWN_RESIDUAL, TIME_STEP
from semastream_models.state.arrays import HELD_REASONS

RESPONSE, COVARIATE, TIME = range(1, 1 + len(HELD_REASONS))


def reason_of(column: int) -> int:
    """The code of an event that is wild by this histogram."""
    return {OWN_RESIDUAL: RESPONSE, TIME_STEP: TIME}.get(column, COVARIATE)
