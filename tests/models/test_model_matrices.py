"""The design matrices against those of R's model.matrix, which model_matrices/record.R has recorded."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from semastream_models import Learner
from semastream_models.spec.distribution import MAX_POINTS, Distribution

FOLDER = Path(__file__).parent / "model_matrices"
DATA = pd.read_csv(FOLDER / "data.csv")
EXPECTED = [line.split("\t") for line in (FOLDER / "expected.tsv").read_text().splitlines()]


def model_matrix(learner, data):
    _, rows = learner.rows(data)
    fixed = learner.engine.spec.design.fixed
    return fixed.names, fixed.matrix(rows.values)


@pytest.mark.parametrize(("line", "formula"), list(enumerate((FOLDER / "formulas.txt").read_text().splitlines(), 1)))
def test_names_and_values_are_those_of_r(line, formula):
    learner = Learner("sema", formula)
    names, matrix = model_matrix(learner, DATA)
    expected = {name: float(product) for number, name, product in EXPECTED if int(number) == line}
    assert names == tuple(expected)
    np.testing.assert_allclose(np.sin(np.arange(1, 41)) @ matrix, list(expected.values()), rtol=1e-8, atol=1e-9)

    configured = Learner("sema", formula, learner.levels, constants=learner.constants)
    np.testing.assert_allclose(model_matrix(configured, DATA[:1])[1], matrix[:1], atol=1e-12)


def test_a_long_column_is_summarised_in_bounded_memory():
    values, distribution = np.random.default_rng(0).lognormal(size=4 * MAX_POINTS), Distribution()
    for chunk in np.split(values, 64):
        distribution.add(chunk)
    shares = np.array([0.01, 0.25, 0.5, 0.99])
    assert len(distribution.weighted()[0]) <= MAX_POINTS
    assert (distribution.size, distribution.highest) == (len(values), values.max())
    assert distribution.mean == pytest.approx(values.mean(), rel=1e-12)
    assert distribution.spread(distribution.mean) == pytest.approx(values.std(ddof=1), rel=1e-8)
    np.testing.assert_allclose(distribution.quantiles(shares), np.quantile(values, shares), rtol=1e-3)
