"""`subset=` on chunks and partitions selects the rows that pandas selects."""

import io

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

from stepformula import StepFormulaError, step
from tests.data.cases import assert_same, awkward, split

DATA = awkward()
SOURCES = {"chunks": lambda data: split(data, 70), "dask": lambda data: dd.from_pandas(data, 4)}


@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize(
    ("condition", "mask"),
    [
        ("u > least", DATA.u > -0.5),
        ("x > 0 & h == 'p'", (DATA.x > 0) & (DATA.h == "p")),
        ("g != 'b'", (DATA.g != "b") & DATA.g.notna()),
        ("row >= 300", DATA.index >= 300),  # some chunks keep no row
    ],
)
def test_a_condition(condition, mask, source):
    data, formula = DATA.assign(row=DATA.index), "y ~ center(x) * g + z"
    options = {"weights": "w", "eval_env": {"least": -0.5, "unsendable": (n for n in ())}}
    found = step(formula, SOURCES[source](data), subset=condition, **options)
    assert_same(found, step(formula, data[mask], **options))


@pytest.mark.slow
def test_a_condition_goes_by_the_types_of_all_chunks():
    data = DATA.assign(code=["7", "8"] * 250 + ["7", "A"] * 50, note=[None] * 100 + ["ab"] * 500)
    text = data.to_csv(index=False)

    def chunks():
        return pd.read_csv(io.StringIO(text), chunksize=100, dtype={"h": "category"})

    for condition, mask in [
        ("code == '7'", data.code == "7"),
        ("note.str.len() == 2", data.note.notna()),
        ("h.cat.codes == 1", data.h == "q"),
    ]:
        found = step("y ~ center(z)", chunks, subset=condition)
        assert_same(found, step("y ~ center(z)", data[mask]))


@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize(
    ("subset", "message"),
    [
        ("z > z.mean()", "not decided by each row alone"),
        ("z >= z.median()", "not decided by each row alone"),
        ("z > z.shift(1)", "not decided by each row alone"),
        ("!k.duplicated()", "not decided by each row alone"),
        ("zz > 0", "'zz'"),
        (np.ones(len(DATA), bool), "must be a condition"),
    ],
    ids=lambda given: given if isinstance(given, str) else "mask",
)
def test_what_chunks_cannot_select(subset, message, source):
    with pytest.raises(StepFormulaError, match=f"(?s)^subset: .*{message}"):
        step("y ~ z", SOURCES[source](DATA), subset=subset)


def test_a_condition_that_no_row_meets():
    with pytest.raises(StepFormulaError, match="subset"):
        step("y ~ z", split(DATA, 70), subset="z > 99")
