"""The factorisation of the penalised cross-products, against dense linear algebra."""

import numpy as np
import pytest

from stepformula.core.mixed.elimination import order_effects
from stepformula.core.mixed.random_design import RandomColumns, RandomDesign

N_ROWS = 400


def groupings(layout, rng):
    """Return the levels of each random term, and its number of columns."""
    school = rng.integers(12, size=N_ROWS)
    teacher = school * 3 + rng.integers(3, size=N_ROWS)
    pupil = teacher * 4 + rng.integers(4, size=N_ROWS)
    subject = school * 5 + rng.integers(5, size=N_ROWS)
    item = rng.integers(7, size=N_ROWS)
    many = rng.integers(150, size=N_ROWS)
    others = rng.integers(90, size=N_ROWS)
    return {
        "one": [(school, 1)],
        "slopes": [(school, 3)],
        "same grouping": [(school, 1), (school, 2)],
        "nested": [(school, 2), (pupil, 1), (teacher, 2)],
        "crossed": [(item, 2), (teacher, 2)],
        "sparsely crossed": [(many, 1), (others, 1)],
        "crossed within schools": [(school, 1), (teacher, 2), (subject, 1)],
        "nested and crossed": [(pupil, 2), (teacher, 1), (item, 2), (school, 1)],
    }[layout]


def build(layout):
    rng = np.random.default_rng(1)
    terms = [
        RandomColumns(np.unique(levels, return_inverse=True)[1], rng.normal(size=(width, N_ROWS)))
        for levels, width in groupings(layout, rng)
    ]
    weights = rng.uniform(0.5, 2, N_ROWS)
    random = RandomDesign(terms, weights / N_ROWS)
    return random, weights, rng.normal(size=random.n_parameters)


def dense_parts(random, weights, theta):
    """Return Z Lambda and A as arrays."""
    factor = random.multiply(random.templates(theta), np.eye(random.n_effects))
    scaled = random.z.toarray() @ factor
    return scaled, scaled.T @ (weights[:, None] * scaled) + np.eye(random.n_effects)


LAYOUTS = [
    "one",
    "slopes",
    "same grouping",
    "nested",
    "crossed",
    "sparsely crossed",
    "crossed within schools",
    "nested and crossed",
]


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_factorisation_agrees_with_dense_algebra(layout):
    random, weights, theta = build(layout)
    scaled, penalised = dense_parts(random, weights, theta)
    templates = random.templates(theta)
    cholesky = random.factorise(random.cross_products(weights), templates)
    right = np.random.default_rng(2).normal(size=(random.n_effects, 3))

    assert cholesky.log_determinant == pytest.approx(np.linalg.slogdet(penalised)[1], rel=1e-12)
    np.testing.assert_allclose(cholesky.solve(right), np.linalg.solve(penalised, right), atol=1e-10)
    variances = np.einsum("ij,ji->i", scaled, np.linalg.solve(penalised, scaled.T))
    np.testing.assert_allclose(
        random.row_variances(templates, cholesky.selected_inverse()), variances, rtol=1e-9
    )


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_gradient_of_the_log_determinant_agrees_with_differences(layout):
    random, weights, theta = build(layout)
    cross_products = random.cross_products(weights)
    templates = random.templates(theta)
    inverse = random.factorise(cross_products, templates).selected_inverse()

    def log_determinant(point):
        return np.linalg.slogdet(dense_parts(random, weights, point)[1])[1]

    steps = 1e-6 * np.eye(len(theta))
    differences = [(log_determinant(theta + h) - log_determinant(theta - h)) / 2e-6 for h in steps]
    gradient = random.log_determinant_gradient(cross_products, templates, inverse)
    np.testing.assert_allclose(gradient, differences, rtol=1e-5, atol=1e-5)


def test_nested_factors_of_any_size_need_no_dense_matrix():
    pupil = np.arange(60_000) // 2
    order, stage_ends = order_effects([pupil // 200, pupil, pupil // 4], [2, 1, 1])
    assert stage_ends.tolist() == [30_000, 37_500, 37_650, len(order)]
