"""`method = "paper"` against the paper's equations, written out in NumPy."""

from collections import defaultdict

import numpy as np
import pytest

from semastream_models import Learner
from tests.models.streams import LEVELS, stream

NAMES = ["(Intercept)", "x", "armb", "armc"]
START = {"fixed": dict(zip(NAMES, [8.0, 1.0, 0.0, 0.5], strict=True)), "phi": [[2.0, 0.3], [0.3, 1.0]], "sigma2": 2.0}


class Algorithm1:
    def __init__(self):
        self.beta, self.phi, self.sigma2 = (
            np.array(list(START["fixed"].values())),
            np.array(START["phi"]),
            START["sigma2"],
        )
        self.rows, self.contributions = defaultdict(list), {}
        self.n, self.xx, self.xy, self.xx_inverse = 0, np.zeros((4, 4)), np.zeros(4), None

    def e_step(self, j):
        w = np.array(self.rows[j]).reshape(-1, 5)
        x, z, y = w[:, :4], w[:, :2], w[:, 4]
        c_inverse = np.linalg.inv(z.T @ z + self.sigma2 * np.linalg.inv(self.phi))  # (16)
        b = c_inverse @ (z.T @ y - z.T @ x @ self.beta)  # (18)
        u = y - x @ self.beta - z @ b
        return b, (
            x.T @ z @ b,
            np.outer(b, b) + self.sigma2 * c_inverse,
            u @ u + self.sigma2 * np.trace(c_inverse @ z.T @ z),
        )

    def m_step(self):
        t1, t2, t3 = (sum(parts) for parts in zip(*self.contributions.values(), strict=True))
        self.beta, self.phi, self.sigma2 = self.xx_inverse @ (self.xy - t1), t2 / len(self.contributions), t3 / self.n

    def em(self, iterations):
        for _ in range(iterations):
            before = self.parameters()
            self.contributions = {j: self.e_step(j)[1] for j in self.contributions}
            self.m_step()
            if np.abs(self.parameters() - before).max() < 1e-4:
                return

    def parameters(self):
        return np.hstack([self.beta, self.phi.ravel(), self.sigma2])

    def step(self, j, x, y, training, sweep_every):
        predicted = x @ self.beta + x[:2] @ self.e_step(j)[0]
        self.rows[j].append([*x, y])
        self.n, self.xx, self.xy = self.n + 1, self.xx + np.outer(x, x), self.xy + x * y
        if self.xx_inverse is not None:
            self.xx_inverse -= np.outer(self.xx_inverse @ x, x @ self.xx_inverse) / (
                1 + x @ self.xx_inverse @ x
            )  # (24)
        elif np.linalg.matrix_rank(self.xx) == 4:
            self.xx_inverse = np.linalg.inv(self.xx)
        b, self.contributions[j] = self.e_step(j)
        if self.n == training:
            self.em(800)
        elif self.n > training and self.xx_inverse is not None:
            self.m_step()
            self.em(1 if sweep_every and self.n % sweep_every == 0 else 0)
        return [predicted, *b]


@pytest.mark.parametrize(("training", "sweep_every"), [(0, None), (200, None), (0, 50), (200, 150)])
def test_it_matches_the_equations(training, sweep_every):
    data, plain = stream(800, individuals=20), Algorithm1()
    learner = Learner(
        "sema",
        "y ~ x + arm + (x | id)",
        LEVELS,
        method="paper",
        start=START,
        training=training,
        sweep_every=sweep_every,
    )
    got, summary = learner.learn(data), learner.summary()
    x = np.column_stack([np.ones(800), data["x"], data["arm"] == "b", data["arm"] == "c"])
    expected = [plain.step(*event, training, sweep_every) for event in zip(data["id"], x, data["y"], strict=True)]
    np.testing.assert_allclose(np.column_stack([got.predicted, got.details]), expected, rtol=0, atol=1e-9)
    parameters = np.hstack([*summary["fixed"].values(), *summary["phi"], summary["sigma2"]])
    np.testing.assert_allclose(parameters, plain.parameters(), rtol=0, atol=1e-9)


@pytest.mark.parametrize(
    ("options", "problem"),
    [
        ({"training": 10}, 'belong to method = "paper"'),
        ({"start": {"fixed": {"age": 1}}}, "start.fixed names 'age'"),
        ({"start": {"phi": [[1.0]]}}, "must be 2 by 2"),
        ({"start": {"phi": [[1.0, 2.0], [2.0, 1.0]]}}, "positive semidefinite"),
        ({"half_life": "7d"}, "needs `time`"),
        ({"half_life": "soon", "time": "at"}, "nor a duration"),
    ],
)
def test_wrong_options_are_named(options, problem):
    with pytest.raises(ValueError, match=problem):
        Learner("sema", "y ~ x + (x | id)", **options)
