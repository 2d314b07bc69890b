"""On random formulas and data, a search equals one that refits every model with statsmodels.

STEPFORMULA_SEEDS=2000 runs that many seeds of each property in place of the quick few.
"""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tests.reference.random_cases import glm_case, linear_case, seeds
from tests.reference.textbook import Textbook, independent_columns


@pytest.mark.parametrize("seed", seeds(40))
def test_least_squares(seed):
    check(linear_case(seed), ["auto", "sweep", "qr"], tolerance=1e-8)


@pytest.mark.parametrize("seed", seeds(10))
def test_generalised(seed):
    check(glm_case(seed), ["auto"], tolerance=1e-6)


def check(case, engines, tolerance):
    book = Textbook(case.problem)
    models, made, scored = book.search(case.direction, case.start, case.criterion, *case.thresholds)
    expected_history = history(book, models, made)
    expected_candidates = candidates(book, made, scored)
    results = [case.run(engine=engine) for engine in engines]
    for result in results:
        assert_tables_agree(result.history, expected_history, tolerance)
        assert_tables_agree(result.candidates, expected_candidates, tolerance)
        assert result.selected == [term for term in case.problem.terms if term in models[-1]]
    check_fits(results, book, models[-1], tolerance)


def move_columns(book, move):
    if book.problem.family is None:
        test = {"ss_change": move.change, "f_value": move.statistic}
    else:
        test = {"deviance_change": move.change, "statistic": move.statistic}
    return {
        name: getattr(move, name) for name in ("step", "action", "term", "df", "p_value")
    } | test


def history(book, models, made):
    rows = []
    for model, move in zip(models, [None, *made]):
        figures = book.figures(model)
        row = move_columns(book, move) if move else {"step": 0, "action": "start"}
        row |= {name: book.value(name, figures) for name in ("aic", "bic")}
        row["df_resid"] = book.nobs - figures.rank
        if book.problem.family is None:
            row |= {"ssr": figures.loss, "cp": book.value("cp", figures)}
            row |= {"rsquared": figures.rsquared, "rsquared_adj": figures.rsquared_adj}
        else:
            row["deviance"] = figures.loss
        rows.append(row)
    return rows


def candidates(book, made, scored):
    chosen = {move[:3] for move in made}
    return [move_columns(book, m) | {"score": m.score, "chosen": m[:3] in chosen} for m in scored]


def assert_tables_agree(table, rows, tolerance):
    """Rows are matched by their step, action and term."""
    found = {
        (row["step"], row["action"], row["term"] if row["step"] else None): row
        for row in table.to_dict("records")
    }
    expected = {(row["step"], row["action"], row.get("term")): row for row in rows}
    assert (len(table), set(found)) == (len(rows), set(expected))
    for key, row in expected.items():
        figures = {name: value for name, value in row.items() if not isinstance(value, str)}
        assert {name: found[key][name] for name in figures} == pytest.approx(
            figures, rel=tolerance, abs=tolerance, nan_ok=True
        ), key


def check_fits(results, book, model, tolerance):
    """Compare each result with one fit of the model by statsmodels."""
    response, design = book.matrices(model)
    figures = book.figures(model)
    for result in results:
        assert list(result.params.index) == list(result.bse.index) == list(design.columns)
        assert (result.nobs, result.df_resid) == (book.nobs, book.nobs - figures.rank)
        assert_allclose([result.llf, result.scale], [figures.llf, figures.scale], tolerance)
    if not figures.rank:
        return
    # Where columns are aliased, the coefficients of least norm lie in the design's row space.
    basis = np.eye(design.shape[1])
    if independent_columns(design.to_numpy()).shape != design.shape:
        basis = np.linalg.svd(design, full_matrices=False)[2][: figures.rank].T
    fit = book.fit(response.iloc[:, 0], pd.DataFrame(design.to_numpy() @ basis, design.index))
    bse = np.sqrt(np.diag(basis @ fit.cov_params().to_numpy() @ basis.T))
    names = ["aic", "deviance"] if book.problem.family else ["aic", "bic", "ssr", "rsquared"]
    for result in results:
        assert_allclose(result.params, basis @ fit.params, tolerance, tolerance)
        assert_allclose(result.bse, bse, tolerance, tolerance)
        assert result.df_model == fit.df_model
        for name in names:
            assert getattr(result, name) == pytest.approx(getattr(fit, name), tolerance, tolerance)
