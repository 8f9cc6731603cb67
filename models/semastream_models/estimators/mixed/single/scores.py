"""What the individuals' scores say of the joint information on β and Φ, in a generalised model.

With the sites held fixed, the model is linear, and β and Φ are orthogonal. In truth the sites move with both. Fisher
scoring that ignores this creeps where individuals have few events, overshoots where ones are rare, and understates the
standard errors. The covariance of the individuals' scores estimates the true information (Berndt, Hall, Hall and
Hausman, 1974). It is noisy, and means little far from the optimum, so it is blended with the fixed-site information.
"""

from typing import NamedTuple

import numpy as np

from semastream_models.estimators.mixed.variance import Equations
from semastream_models.numeric.jit import Floats
from semastream_models.numeric.matrices import inverse
from semastream_models.numeric.vectors import packed_indices, unpack

# The scores get no weight until there are so many individuals for each parameter.
_INDIVIDUALS_PER_PARAMETER = 3.0
# A step always keeps this share of the fixed-site information, which is positive definite.
_MAX_SHARE = 0.9
# Σuu' equals ΣA at the optimum. Where they differ by more than this factor, the scores get less weight.
_NEAR = 1.2


class Scores(NamedTuple):
    """Matrices over the effects are flattened, and scores for Φ are doubled, as in `Equations`."""

    working: Floats
    """The mean of the records' working Φ."""
    revisable: float
    """The mean share of a record's sites that follow the parameters."""
    trust: float
    beta: Floats
    """The total score for β."""
    regression: Floats
    """Of the score for Φ on that for β."""
    total: Floats
    """The sum of squares of the scores for Φ."""
    explained: Floats
    """The part of it that the regression explains."""

    @staticmethod
    def of(products: Floats, working: Floats, ridge: Floats, excess: float) -> "Scores":
        """From the sums `scores` and `working`, and the prior precision of β. `excess` is the ratio of Σuu' to ΣA."""
        fixed = len(ridge)
        moments, pairs = unpack(products), packed_indices(len(unpack(working[1:]))).ravel()
        mass, totals = moments[0, 0], moments[0, 1:]
        squares = moments[1:, 1:] - np.outer(totals, totals) / mass
        cross = squares[:fixed, fixed:][:, pairs]
        # Under separation a coefficient's scores all vanish, and the prior is all the information that there is.
        regression = inverse(squares[:fixed, :fixed] + np.diag(ridge)) @ cross
        trust = (
            max(1.0 - (_INDIVIDUALS_PER_PARAMETER * len(totals) / mass) ** 2, 0.0)
            * min(_NEAR * excess, _NEAR / excess, 1.0) ** 2
        )
        total = squares[fixed:, fixed:][np.ix_(pairs, pairs)]
        revisable = min(max(working[0] / mass, 0.0), 1.0)
        return Scores(
            working[1:][pairs] / mass, revisable, trust, totals[:fixed], regression, total, cross.T @ regression
        )

    @property
    def step_share(self) -> float:
        """The weight of the scores in a step. Sites that are no longer revised behave as the fixed ones do."""
        return _MAX_SHARE * self.trust * self.revisable

    def operator(self, fixed_sites: Floats, share: float) -> Floats:
        """Twice the information on Φ, with β profiled out."""
        return (1.0 - share) * fixed_sites + share * (self.total - share * self.explained) / 2.0

    def newton(self, equations: Equations) -> Equations:
        """Equations whose solution is a joint Newton step from the working Φ."""
        share = self.step_share
        operator = self.operator(equations.operator, share)
        uu = equations.uu + (operator - equations.operator) @ self.working - share * self.regression.T @ self.beta
        return equations._replace(operator=operator, uu=uu)

    def beta_by_phi(self, share: float) -> Floats:
        """How the best β moves with Φ."""
        return -share * self.regression / 2.0
