"""What a kernel of the mixed model must answer: arrays and a `Fit`, about the origin, and never a summary."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from semastream_models.estimators.base import Belief, Criterion, decay_of, total
from semastream_models.estimators.mixed.fit import Fit, Optimum, Units
from semastream_models.families.base import likelihood_of
from semastream_models.numeric.jit import Floats, Ints
from semastream_models.numeric.matrices import root
from semastream_models.spec.model_spec import ModelSpec
from semastream_models.spec.rows import Rows
from semastream_models.state.arrays import Batch, State
from semastream_models.state.attachment import Attachment
from semastream_models.state.layout import Layout
from semastream_models.state.table import Table


class Moments(NamedTuple):
    """What a summary needs of the data. All of it fades as the events do."""

    gram: Floats
    """The weighted cross-products of the design's joint columns, and then of the response or its sites."""
    response: tuple[float, float, float]
    """The sums of the weights, of the weighted response and of its square."""
    powers: Floats
    """Those of `priors.add_powers`, for a family that has a prior on β."""
    levels: tuple[int, ...] = ()
    """How many each grouping factor besides the individual has."""


class Posterior(NamedTuple):
    """The effects of some levels of one grouping factor, given the parameters."""

    n: Floats
    effects: Floats  # (level, effect)
    covariance: Floats  # (level, effect, effect), over σ²
    drift: Floats | None = None


def loadings(z: Floats, covariance: Floats) -> Floats:
    """Each row of z times a root of a covariance, which may be singular: one for all rows, or one for each.

    >>> loadings(np.ones((1, 2)), np.array([[4.0, 2.0], [2.0, 1.0]]))
    array([[3., 0.]])
    """
    if covariance.ndim == 2:
        return z @ root(covariance)
    found, left = np.zeros(z.shape), covariance.copy()
    for at in range(z.shape[1]):
        pivot = left[:, at, at]
        column = left[:, at] / np.sqrt(np.where(pivot > 1e-14 * covariance[:, at, at], pivot, np.inf))[:, None]
        found[:, at] = np.einsum("ij,ij->i", z, column)
        left -= column[:, :, None] * column[:, None, :]
    return found


class Kernel(ABC):
    """One way to turn events into records and sums, and those into parameters. `MixedModel` decides when.

    The constructor compiles nothing heavy. It raises ModelError for a model that the kernel cannot take.
    """

    refits_from_events: ClassVar[bool] = False
    """Whether `optimum` does better with every event than with the records."""
    sequential: ClassVar[bool] = False
    """Whether `follow_up` is the whole of a parameter update."""
    adoption_sweeps: ClassVar[int] = 4
    """How many sweeps it takes for the records to settle under new parameters."""

    record: Layout
    sums: Layout
    """It has a block `weight`. If any sums are `watched`, it has a block `peaks`, with the highest value of each."""
    params: Layout
    """It has a block `convergence` of three numbers, which the model keeps."""
    watched: Ints = np.zeros(0, dtype=np.int64)
    """The positions of the sums of squares whose collapse shows that subtraction has lost digits."""

    def __init__(self, spec: ModelSpec, units: Units) -> None:
        self.spec, self.design, self.units = spec, spec.design, units
        self.family, self.decay = likelihood_of(spec), decay_of(spec)
        self.frozen = spec.options.learn == "individuals"
        self.details = spec.design.random.names
        """The names of the columns that follow DETAILS in a prediction."""

    def attach(self, table: Table) -> dict[str, Attachment]:
        """Make the attachments that the kernel needs beside a table's records, by name."""
        return {}

    def total(self, state: State) -> Floats:
        """The sums over all shards."""
        return total(self.decay, state)

    # Events and records

    def columns(self, rows: Rows) -> Floats:
        """Expand rows into the columns that `run` takes."""
        return self.design.joint.matrix(rows.values, self.units.origin)

    @abstractmethod
    def run(self, state: State, batch: Batch, row: int) -> int:
        """Predict and then learn from `row` on, up to a parameter update or a held event. Returns the next row."""

    @abstractmethod
    def sweep(self, state: State, slots: Ints) -> None:
        """Renew these records' contributions to the sums, under the current parameters."""

    @abstractmethod
    def sweep_rate(self, state: State) -> float:
        """How many records are due a sweep for each event learned. Asked only of a model that is learning."""

    @abstractmethod
    def contribute(self, records: Floats, sums: Floats) -> None:
        """Add these records to blank sums, at their clock. Write NaN where records do not determine a sum."""

    def rebuild(self, state: State, shard: int) -> None:  # noqa: B027
        """A shard's sums were just recomputed. Do the same for any that an attachment keeps."""

    def retire(self, state: State, slots: Ints, before: float) -> None:  # noqa: B027
        """As `Estimator.retire`."""

    def changed_by_sweeps(self) -> list[NDArray[Any]]:
        """The arrays of attachments that `sweep` writes to."""
        return []

    # Parameters

    @abstractmethod
    def initial_params(self, start: Fit | None) -> Floats:
        """The parameters before any event, from the user's start values if there are any."""

    @abstractmethod
    def current(self, params: Floats) -> Fit:
        """The fit that `run` predicts with. It may hold views of `params`."""

    @abstractmethod
    def store(self, fit: Fit, state: State) -> None:
        """Make exactly this fit the current one, after `require_finite(*fit)`."""

    @abstractmethod
    def estimate(self, state: State, *, cautious: bool) -> Fit:
        """The fit that the sums and the parameters give. A cautious one is for predicting from very few events."""

    def solve(self, state: State) -> None:
        """Take a step towards the optimum, and write only to the parameters. Asked only of a model that is learning."""
        self.store(self.estimate(state, cautious=True), state)

    def follow_up(self, state: State, before: Fit) -> None:  # noqa: B027
        """Whatever else a parameter update takes, after the solve and the sweep. `before` is the fit before them."""

    # Questions. They change nothing. `estimate`, `loglik` and `moments` read only the sums and the parameters.

    @abstractmethod
    def loglik(self, state: State, fit: Fit) -> float:
        """The log-likelihood of a fit from `estimate`, with each record as it was last renewed."""

    @abstractmethod
    def moments(self, state: State) -> Moments: ...

    @abstractmethod
    def posterior(self, state: State, factor: int, which: Ints) -> Posterior:
        """For the individual, factor 0, `which` holds slots. For another factor it holds numbers from `levels`."""

    def levels(self, factor: int, names: list[str] | None = None) -> dict[str, int]:
        """The numbers of those levels of another factor that have events: of all, or of those named."""
        return {}

    @abstractmethod
    def belief(self, state: State, rows: Rows, slots: Ints) -> Belief:
        """As `Estimator.belief`."""

    @abstractmethod
    def optimum(self, state: State, criterion: Criterion, events: tuple[Rows, Ints] | None) -> Optimum | None:
        """From a state that holds every record, and at least one event. None if there is no such refit.

        REML is asked only for a Gaussian response. `events` are the learned rows with their slots, if they are kept.
        """
