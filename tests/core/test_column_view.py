"""Products with some columns of a design are those with a copy of them, however they are read."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from stepformula.core.matrices.base import GramBorder
from stepformula.core.matrices.dense import DenseColumns as ColumnView

MATRIX = np.random.default_rng(0).normal(size=(12, 45_001))


@pytest.mark.parametrize("at", [[], [7], [9, 2, 4], [5, 0, 11, 3, 8, 1]])
@pytest.mark.parametrize("shape", [(), (3,)])
def test_products_with_vectors(at, shape):
    rng, columns = np.random.default_rng(1), ColumnView(MATRIX, np.array(at, dtype=np.intp))
    coefficients, values = rng.normal(size=(len(at), *shape)), rng.normal(size=(*shape, 45_001))
    assert_allclose(columns.combine(coefficients), coefficients.T @ MATRIX[at], atol=1e-12)
    assert_allclose(columns.project(values), MATRIX[at] @ values.T, atol=1e-9)


@pytest.mark.parametrize("size", [0, 2, 5])
def test_a_border_of_the_cross_products(size):
    at, weights = np.random.default_rng(2).permutation(12)[:11], MATRIX[0] + 1
    found = ColumnView(MATRIX, at, border=GramBorder(size, [])).gram(weights)
    expected = MATRIX[at] * weights @ MATRIX[at].T
    assert_allclose(found[:size], expected[:size], atol=1e-8)
    assert_allclose(found[:, :size], expected[:, :size], atol=1e-8)
    assert_allclose(found.diagonal(), expected.diagonal())
