"""The products of a design's columns are those of a plain copy of them, however they are stored."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from stepformula.core.matrices.base import GramBorder
from stepformula.core.matrices.dense import DenseDesign
from stepformula.core.matrices.indicators import Indicators
from stepformula.core.matrices.sparse import SparseDesign
from stepformula.core.matrices.stored_columns import StoredColumns

N = 40_001  # enough for several pieces
RNG = np.random.default_rng(0)
DENSE = np.vstack([np.ones(N), RNG.normal(size=(3, N))])
SETS = [
    Indicators(RNG.integers(5, size=N).astype(np.uint8), 6),  # one cell is empty
    Indicators(RNG.integers(250, size=N).astype(np.uint8), 250),
    Indicators(RNG.integers(4, size=N).astype(np.uint16), 4, RNG.normal(size=N)),
]
U = np.vstack([DENSE, *(s.weigh(1.0 * (s.codes == np.arange(s.n_cells)[:, None])) for s in SETS)])
RECODING = np.zeros((len(U), 12))
RECODING[:4, :4] = np.eye(4)
RECODING[4:10, 4:7] = RNG.normal(size=(6, 3))
RECODING[10:260, 7:9] = RNG.normal(size=(250, 2))
RECODING[260:, 9:] = RNG.normal(size=(4, 3))
RECODING[0, 4:] = RNG.normal(size=8)
RECODING[4:10, 11] = RNG.normal(size=6)  # a column that is in two sets
X = RECODING.T @ U
WEIGHTS = X[1] + 1  # of both signs

SELECTIONS = [[], [7], [9, 2, 4], [5, 0, 11, 3, 8, 1], [3, 1, 4, 0, 5, 9, 2, 6, 8, 7, 11]]


@pytest.fixture(params=["dense", "workspace", "sparse"])
def design(request):
    if request.param == "sparse":
        return SparseDesign(StoredColumns(DENSE, SETS), sparse.csc_array(RECODING))
    return DenseDesign(X, copy_share=1.0 if request.param == "workspace" else 0.0)


@pytest.mark.parametrize("at", SELECTIONS)
@pytest.mark.parametrize("shape", [(), (2,), (5,)])
def test_products_with_vectors(design, at, shape):
    rng = np.random.default_rng(1)
    coefficients = rng.normal(size=(len(at), *shape))
    values = rng.normal(size=(*shape, N))
    columns = design.columns(at)
    assert_allclose(columns.combine(coefficients), coefficients.T @ X[at], atol=1e-12)
    assert_allclose(columns.project(values), X[at] @ values.T, atol=1e-8)
    for position, column in enumerate(at):
        assert_allclose(columns.column(position), X[column], atol=1e-12)
    assert_allclose(columns.of_rows(slice(5, 50)).take(), X[at, 5:50], atol=1e-12)


@pytest.mark.parametrize("at", SELECTIONS)
def test_cross_products(design, at):
    transform = np.random.default_rng(1).normal(size=(len(at), len(at)))
    expected = X[at] * WEIGHTS @ X[at].T
    assert_allclose(design.columns(at).gram(WEIGHTS), expected, atol=1e-7)
    found = design.columns(at).transformed(transform).gram(WEIGHTS)
    assert_allclose(found, transform.T @ expected @ transform, atol=1e-6)


@pytest.mark.parametrize(
    ("size", "widths"), [(0, [1] * 11), (2, [1] * 9), (2, [3, 1, 2, 3]), (0, [4, 7]), (9, [2])]
)
def test_a_border_of_the_cross_products(design, size, widths):
    at = SELECTIONS[-1]
    expected = X[at] * WEIGHTS @ X[at].T
    columns = design.columns(at).bordered(GramBorder.of_candidates(size, widths))
    found, projection = columns.gram_and_projection(WEIGHTS, X[2])

    assert found.shape == (len(at), size + max(widths))
    assert_allclose(projection, X[at] @ X[2], atol=1e-7)
    assert_allclose(found[:, :size], expected[:, :size], atol=1e-7)
    for start, width in zip(size + np.cumsum([0, *widths]), widths):
        own = slice(start, start + width)
        assert_allclose(found[own, size : size + width], expected[own, own], atol=1e-7)


def test_a_direction_that_only_light_rows_determine_keeps_its_digits():
    """As when the reference level is separated: it is the constant less all the dummies."""
    codes = np.arange(N) % 4
    weights = np.where(codes == 0, 1e-17, 1.0) * np.random.default_rng(1).uniform(1, 2, N)
    recoding = sparse.csc_array(np.eye(5)[:, [0, 2, 3, 4]])
    design = SparseDesign(StoredColumns(DENSE[:1], [Indicators(codes, 4)]), recoding)
    transform = np.eye(4)
    transform[1:, 0] = -1

    found = design.columns([0, 1, 2, 3]).transformed(transform).gram(weights)
    assert_allclose(found.diagonal(), np.bincount(codes, weights), rtol=1e-10)
    assert not found[0, 1:].any()


@pytest.mark.parametrize("n_rows", [40, 30_000])
@pytest.mark.parametrize("at", SELECTIONS[1:])
def test_sums_of_runs_of_rows(design, at, n_rows):
    rng = np.random.default_rng(1)
    rows = rng.permutation(N)[:n_rows]
    weights = rng.random(n_rows)
    running = (X[at][:, rows] * weights).cumsum(axis=1)
    ends = np.sort(np.append(rng.integers(n_rows, size=n_rows // 4), n_rows - 1))  # some repeat
    columns = design.columns(at)

    totals = np.full((len(at), len(ends)), np.nan)
    for part, sums in columns.running_sums(rows, weights, ends):
        totals[:, part] = sums
    assert_allclose(totals, running[:, ends], atol=1e-8)
    for some_ends in (ends, np.unique(ends)):
        runs = columns.sum_runs(rows, weights, np.append(0, some_ends + 1))
        assert_allclose(runs.cumsum(axis=1), running[:, some_ends], atol=1e-8)


@pytest.mark.parametrize("at", SELECTIONS[1:])
def test_bounds_on_the_rows_hold_and_are_not_far_off(design, at):
    rng = np.random.default_rng(1)
    combinations = rng.normal(size=(len(at), 3))
    whitener = np.linalg.qr(rng.normal(size=(len(at),) * 2))[0] * rng.random((len(at), 1))
    image = combinations.T @ X[at]
    pairs = [
        (
            design.columns(at).bound_norm_from_rows(combinations),
            np.linalg.norm(image, axis=0).max(),
        ),
        (design.bound_combination(at, combinations), np.abs(image).max()),
        (design.bound_combination(at, combinations[:, 0]), np.abs(image[0]).max()),
        (
            design.bound_whitened_norms(np.array([at]), whitener[None])[0],
            np.linalg.norm(whitener @ X[at], axis=0).max(),
        ),
        *zip(design.column_maxima, np.abs(X).max(axis=1)),
    ]
    for bound, largest in pairs:
        assert largest * (1 - 1e-12) <= bound < 6 * largest
