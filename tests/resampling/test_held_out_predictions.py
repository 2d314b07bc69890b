"""The error that a fold or `validation=` reports is the one that `predict` then gives."""

import numpy as np
import pandas as pd
import pytest

from stepformula import StepFormulaWarning, cross_validate, step, validate
from stepformula.resampling import draws
from tests.formula.cases import full

pytestmark = pytest.mark.filterwarnings("ignore:predict. the fit does not determine")


def sparse_table(seed):
    """Rare levels, so that 30 of the 45 rows lack some levels and cells, and alias others."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        {
            "year": rng.integers(1950, 2010, 45),
            "a": rng.choice([*"pqrst"], 45, p=[0.04, 0.4, 0.4, 0.1, 0.06]),
            "b": rng.choice([*"uvw"], 45, p=[0.1, 0.6, 0.3]),
            "w": rng.uniform(1, 3, 45),
        }
    )
    effects = data.a.map(ord) % 3 + 2 * (data.b == "v") * (data.a == "q")
    return data.assign(y=effects + data.year / 20 + rng.normal(size=45))


def error_of(result, rows):
    errors = rows.y - result.predict(rows, unseen="average")
    return np.average(errors**2, weights=rows.w)


@pytest.mark.parametrize("terms", ["a * b + year", "year * C(a, Sum) + a:b", "0 + b * a + year:b"])
@pytest.mark.parametrize("direction", ["both", "backward"])
@pytest.mark.parametrize("seed", range(4))
def test_a_fold(seed, direction, terms):
    data, options = sparse_table(seed), {"weights": "w", "direction": direction, "k": 0.5}
    validated = cross_validate(f"y ~ {terms}", data, cv=[(range(30), range(30, 45))], **options)
    result = step(f"y ~ {terms}", data[:30], **options)
    assert validated.score == pytest.approx(error_of(result, data[30:]))


def test_validation_rows():
    data = sparse_table(0)
    data.loc[[40, 41], "a"] = "new"
    with pytest.warns(StepFormulaWarning, match="validation: 'a' has .*'new'.* is the average"):
        result = step("y ~ a * b + year", data[:30], weights="w", k=0, validation=data[30:])
    expected = [error_of(result.at_step(k), data[30:]) for k in result.history.step]
    assert result.history.validation_error.tolist() == pytest.approx(expected)


def test_bootstrap_resamples():
    data, formula = sparse_table(1), "y ~ a * b + year"
    found = validate(formula, data, 5, 0, weights="w", start="full", max_steps=0).resamples
    rows = full(formula, data)._problem.sample.rows
    expected = [
        error_of(
            full(formula, data.iloc[part.indices], weights="w", freq_weights=part.counts), data
        )
        for part in draws.draw_resamples(rows, 5, np.random.default_rng(0))
    ]
    assert found["test"]["mse"].tolist() == pytest.approx(expected)
