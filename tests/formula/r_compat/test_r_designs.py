"""Random formulas in R's language, on data with gaps, give R's model matrix: see r_designs.R."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from stepformula.data.memory.read_rows import RowReader
from stepformula.formula.formula import read_formula

DATA = pd.read_csv(Path(__file__).with_name("r_designs_data.csv"))
CASES = list(pd.read_csv(Path(__file__).with_name("r_designs.csv"), comment="#").itertuples())


def model_matrix(text):
    """The design with a column in each row, the rows used, and the formula as a result has it."""
    columns = {name: name for name in DATA}
    formula = read_formula(text, columns, {}, [], force=None, exclude=None, hierarchy=True)
    reading = RowReader(formula, DATA, DATA, None, None)
    learned = reading.evaluation.fit_transforms(None)
    rows, types = reading.build_rows()
    design = types.to_design(formula, learned, len(rows))
    matrix = rows.matrix(
        design, [subterm.product for subterm in design.subterms(formula.usable_terms)]
    )
    return matrix, rows.index.to_numpy(), f"y ~ {design.terms_code(formula.usable_terms)}"


@pytest.mark.parametrize("case", CASES, ids=[case.formula for case in CASES])
def test_the_design_is_rs_and_is_spelled_so_that_it_reads_again(case):
    text = case.formula
    for _ in range(2):
        matrix, rows, text = model_matrix(text)
        assert len(rows) == case.rows
        expected = np.array(case.sums.split(), float)
        assert_allclose(np.sort(matrix @ np.sin(rows + 1)), expected, rtol=1e-7, atol=1e-8)
