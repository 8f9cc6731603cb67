"""The hand-vectorised arithmetic against NumPy, at every length around a whole number of lanes."""

import numpy as np
import pytest

from semastream_models.numeric import matrices, vectors
from semastream_models.numeric.jit import lean_kernel
from semastream_models.numeric.simd import padded


@lean_kernel
def exercise(packed, vector, product, outer, room, size):
    vectors.times(product, packed, vector)
    vectors.write_outer(outer, room, size)
    form = vectors.quadratic(packed, vector)
    vectors.add_outer(packed, 0.5, vector)
    return form, vectors.dot(vector, product)


@pytest.mark.parametrize("size", [1, 2, 7, 8, 9, 15, 16, 17, 33])
def test_packed_arithmetic(size):
    random = np.random.default_rng(size)
    half, vector = random.normal(size=(size, size)), random.normal(size=size)
    matrix, length = half @ half.T, size * (size + 1) // 2
    packed, product, outer = (
        np.append(vectors.pack(matrix), np.full(8, 7.0)),
        np.full(size + 8, 7.0),
        np.zeros(length + 8),
    )
    forms = exercise(packed[:length], vector, product[:size], outer, np.pad(vector, (0, padded(size) - size)), size)
    np.testing.assert_allclose(forms, vector @ matrix @ vector)
    np.testing.assert_allclose(product[:size], matrix @ vector)
    np.testing.assert_allclose(vectors.unpack(outer[:length]), np.outer(vector, vector))
    np.testing.assert_allclose(vectors.unpack(packed[:length]), matrix + 0.5 * np.outer(vector, vector))
    assert (packed[length:] == 7).all()
    assert (product[size:] == 7).all()


def test_the_later_of_collinear_columns_gives_way_whatever_their_units():
    a, b = np.random.default_rng(0).normal(size=(2, 50))
    x = np.column_stack([1e-8 * a, np.zeros(50), 1e8 * b, a - b, np.ones(50)])
    used = matrices.unaliased(x.T @ x)
    assert used.tolist() == [True, False, True, False, True]
    np.testing.assert_allclose(matrices.inverse(x.T @ x)[np.ix_(used, used)], np.linalg.inv(x[:, used].T @ x[:, used]))


def test_python_cannot_call_a_part():
    with pytest.raises(TypeError, match="only kernels can call dot"):
        vectors.dot(np.ones(2), np.ones(2))
