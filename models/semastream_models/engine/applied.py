"""What became of a batch, with the columns of the array of predictions by name."""

from collections import Counter
from collections.abc import Sequence
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from semastream_models.estimators.base import Estimator
from semastream_models.numeric.jit import Flags, Floats, Ints
from semastream_models.spec.rows import Rows, select
from semastream_models.state.arrays import COUNT, DETAILS, DRIFT, HELD, HELD_REASONS, PREDICTED, TAIL, UPDATED

_ESTIMATES = ("predicted", "lower", "upper", "population", "updated")


class Totals(NamedTuple):
    """Over the predictions that can be scored. The error is the family's loss."""

    scored: int = 0
    error: float = 0.0
    population_error: float = 0.0
    covered: int = 0


class Applied(NamedTuple):
    model: Estimator[Any]
    rows: Rows
    """With the remembered traits filled in. A row that is older than its individual's forget has become a question."""
    out: Floats
    """The array of predictions, with a row for each row. Only those that are `predicted` mean anything."""
    predicted: Flags
    faults: dict[int, str]
    """By row, why an event could not be predicted. It has changed nothing."""

    @staticmethod
    def concatenate(parts: Sequence["Applied"]) -> "Applied":
        if len(parts) == 1:
            return parts[0]
        models, rows, outs, predicted, faults = zip(*parts, strict=True)
        starts = accumulate(map(len, outs), initial=0)
        by_row = {start + row: fault for start, own in zip(starts, faults, strict=False) for row, fault in own.items()}
        return Applied(models[-1], Rows.concatenate(rows), np.concatenate(outs), np.concatenate(predicted), by_row)

    def take(self, which: Ints) -> "Applied":
        """Some distinct rows that were predicted, in their order."""
        if len(which) == len(self.out):
            return self
        return Applied(self.model, self.rows.take(which), self.out[which], self.predicted[which], {})

    def fields(self) -> Sequence[str]:
        """Those that the model's predictions have."""
        spec = self.model.spec
        own = {"drift": spec.options.drift, "probabilities": spec.family.levels, "groups": spec.design.factors[1:]}
        usual = ["n", "observed", *_ESTIMATES, self.model.details_key, *filter(own.get, own)]
        return usual if spec.options.fields is None else spec.options.fields

    def field(self, name: str) -> Any:
        """An array or a list over the rows, or a dict of such. What a row lacks is NaN."""
        model, rows, out = self.model, self.rows, self.out
        details, others = np.hsplit(out[:, DETAILS:], [len(model.details)])
        match name:
            case "n":
                return out[:, COUNT].astype(np.int64)
            case "observed":
                return rows.y
            case "effects":
                return dict(zip(model.details, details.T, strict=True))
            case "membership":
                return details
            case "groups":
                return self._groups(others)
            case "probabilities":
                return out[:, out.shape[1] - len(model.spec.family.levels) :]
            case "drift":
                return out[:, DRIFT]
            case "tail":
                return np.where(np.isnan(rows.y), np.nan, out[:, TAIL])
            case "time":
                return rows.time if model.spec.options.time else np.where(rows.timestamp, rows.timestamp, np.nan)
        return out[:, PREDICTED + _ESTIMATES.index(name)]

    def _groups(self, numbers: Floats) -> dict[str, Any]:
        remaining = iter(numbers.T)
        return {
            factor.name: {
                "level": levels.tolist(),
                "n": next(remaining).astype(np.int64),
                "effects": {term: next(remaining) for term in factor.columns.names},
            }
            for factor, levels in zip(self.model.spec.design.factors[1:], self.rows.groups.T, strict=True)
        }

    @property
    def served(self) -> Floats:
        """A view of what a request has to keep until its outcome comes, to be scored as it was served."""
        return self.out[:, :UPDATED]

    def as_served(self, earlier: Floats, late: Flags) -> "Applied":
        """With the predictions that the late rows got earlier, from their whole rows of `out`."""
        out = np.where(late[:, None], earlier, self.out)
        out[:, HELD] = self.out[:, HELD]
        return self._replace(out=out)

    def held_reasons(self) -> list[str | None]:
        """Why each event was held, if it was."""
        return select((None, *HELD_REASONS), self.out[:, HELD].astype(np.int64))

    def held_counts(self) -> Counter[str]:
        return Counter(select(HELD_REASONS, self.out[np.flatnonzero(self.out[:, HELD]), HELD].astype(np.int64) - 1))

    @property
    def scorable(self) -> Flags:
        """The events that have a prediction and a response, and were not held."""
        return np.asarray(self.predicted & ~np.isnan(self.rows.y) & (self.out[:, HELD] == 0.0))

    def totals(self) -> Totals:
        known, loss = self.scorable, self.model.spec.family.loss
        y, (predicted, lower, upper, population) = self.rows.y[known], self.out[known, PREDICTED:UPDATED].T
        errors = (float(loss(y, each).sum()) for each in (predicted, population))
        return Totals(len(y), next(errors), next(errors), int(((lower <= y) & (y <= upper)).sum()))
