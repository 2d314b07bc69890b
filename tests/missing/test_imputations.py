"""`Imputations`: the tables that it accepts, and those that it refuses."""

import pickle

import numpy as np
import pandas as pd
import pytest

import stepformula as sf
from tests.missing.cases import imputed, incomplete

TABLES = imputed(3)
FORMULA = "y ~ x + z + g"
EXPECTED = sf.step(FORMULA, sf.Imputations(TABLES))


def assert_as_expected(imputations):
    result = sf.step("y ~ .", imputations, exclude="u")
    pd.testing.assert_series_equal(result.bse, EXPECTED.bse)
    assert result.status.index.tolist() == ["x", "z", "u", "g"]


def stacked(by, original=True, id_column=None):
    tables = [incomplete(), *TABLES]
    long = pd.concat([table[[*"xzugy"]].assign(**{by: m}) for m, table in enumerate(tables)])
    if id_column:
        long[id_column] = long.index + 1
    return (long if original else long[long[by] > 0]).reset_index(drop=True)


def test_the_long_tables_of_other_programs():
    mice = stacked(".imp", id_column=".id")
    assert_as_expected(sf.Imputations.from_long(mice))
    assert_as_expected(sf.Imputations.from_long(mice.sample(frac=1, random_state=0)))

    sas = stacked("_Imputation_", original=False).astype({"_Imputation_": float})
    assert_as_expected(sf.Imputations.from_long(sas, by="_Imputation_"))

    spss = stacked("Imputation_")
    spss["Imputation_"] = pd.Categorical(spss.Imputation_).rename_categories({0: "Original data"})
    assert_as_expected(sf.Imputations.from_long(spss, by="Imputation_"))

    stata = stacked("_mi_m", id_column="_mi_id").assign(_mi_miss=np.nan)
    assert_as_expected(sf.Imputations.from_long(stata, by="_mi_m"))


def test_bad_long_tables():
    long = stacked("_mi_m", id_column="_mi_id")
    with pytest.raises(sf.StepFormulaError, match="'.imp' is not a column.*by='_mi_m'"):
        sf.Imputations.from_long(long)
    with pytest.raises(sf.StepFormulaError, match="mi convert flong"):
        sf.Imputations.from_long(long[(long._mi_m == 0) | (long._mi_id < 50)], by="_mi_m")
    with pytest.raises(sf.StepFormulaError, match="'_mi_m' is missing in 300 rows"):
        sf.Imputations.from_long(long.assign(_mi_m=long._mi_m.replace(2, np.nan)), by="_mi_m")
    with pytest.raises(sf.StepFormulaError, match="it has 1 table"):
        sf.Imputations.from_long(long[long._mi_m < 2], by="_mi_m")


def test_the_order_of_tables_rows_columns_and_categories_does_not_matter():
    first, second, third = (table[[*"xzugy"]] for table in TABLES)
    second = second.assign(g=pd.Categorical(second.g, [*"cba"]))
    assert_as_expected(sf.Imputations([third, second[::-1], first[[*"ygxzu"]].to_dict("list")]))


def test_each_table_is_copied_as_it_arrives():
    def overwriting_imputer():
        table = TABLES[0][[*"xzugy"]].copy()
        for completed in TABLES:
            table[["x", "u", "g"]] = completed[["x", "u", "g"]]
            yield table

    imputations = sf.Imputations(overwriting_imputer())
    for table in imputations:
        table["x"] = 0.0
    assert len(imputations) == 3
    assert_as_expected(pickle.loads(pickle.dumps(imputations)))
    with pytest.warns(sf.StepFormulaWarning, match="same table is given more than once"):
        sf.Imputations(list(overwriting_imputer()))


@pytest.mark.parametrize(
    ("frames", "message"),
    [
        (TABLES[0], "not a single table.*from_long"),
        (TABLES[:1], "it has 1 table"),
        ([], "it has 0 tables"),
        (dict(enumerate(TABLES)), r"\.values\(\)"),
        ([TABLES[0], "file.csv"], "table 2: expected a DataFrame"),
        ([*TABLES, TABLES[0][1:]], "table 4 has 299 rows, but table 1 has 300"),
        ([TABLES[0], TABLES[1].drop(columns="u")], "table 2 lacks 'u'"),
        ([TABLES[0], TABLES[1].assign(v=1)], "table 2 has 'v'"),
        ([TABLES[0], TABLES[1].set_axis(range(1, 301))], "table 2 has another index"),
    ],
)
def test_tables_that_are_refused(frames, message):
    with pytest.raises(sf.StepFormulaError, match=message):
        sf.Imputations(frames)


@pytest.mark.parametrize(
    ("formula", "changes", "message"),
    [
        ("y ~ x", {"x": incomplete().x}, r"table 2 still has missing values.*'x' \(\d+\)"),
        ("y ~ poly(x, 2)", {"x": incomplete().x}, "table 2 still has missing values"),
        ("y ~ log(x)", {"x": TABLES[1].x - 4}, r"table 2 still has missing.*'log\(x\)'"),
        ("y ~ x", {"y": np.nan}, "table 2 still has missing values in 300 rows"),
        ("y ~ x", {"x": np.inf}, "infinite.*table 2"),
        ("y ~ x", {"x": TABLES[1].g}, "'x' is of another type in table 2"),
        ("y ~ g", {"g": ["d", *TABLES[1].g[1:]]}, "'g' has 'd' in only some.*tables 1, 3"),
        ("y ~ g", {"g": TABLES[1].g.replace("a", "b")}, "'a' is not in table 2"),
    ],
)
def test_a_table_that_cannot_be_pooled(formula, changes, message):
    imputations = sf.Imputations([TABLES[0], TABLES[1].assign(**changes), TABLES[2]])
    with pytest.raises(sf.StepFormulaError, match=message):
        sf.step(formula, imputations)


def test_a_class_that_only_some_tables_have():
    tables = [TABLES[0], TABLES[1].assign(grade=[7, *TABLES[1].grade[1:]])]
    with pytest.raises(sf.StepFormulaError, match="the response 'grade' has 7 in only some"):
        sf.step("grade ~ x", sf.Imputations(tables), family="ordinal")


def test_missing_values_that_the_search_does_not_need_are_no_error():
    tables = [table[[*"xzugy"]].assign(u=incomplete().u) for table in TABLES]
    assert_as_expected(sf.Imputations(tables))


def test_a_warning_comes_once_for_all_tables():
    tables = [table.assign(count=table["count"] / 2) for table in TABLES]
    with pytest.warns(sf.StepFormulaWarning, match="fractions") as caught:
        sf.step("count ~ x", sf.Imputations(tables), family="negbin")
    assert len(caught) == 1


def test_imputations_that_are_passed_as_plain_data():
    tables = imputed()
    with pytest.warns(sf.StepFormulaWarning, match=r"pass Imputations\(tables\)"):
        sf.step("y ~ x + z", tables)

    long = pd.concat(table.assign(_mi_m=number) for number, table in enumerate(tables))
    with pytest.warns(sf.StepFormulaWarning, match="from_long.*'_mi_m'"):
        sf.step("y ~ x + z", long)
    with pytest.warns(sf.StepFormulaWarning, match="number the imputations from 1"):
        assert len(sf.Imputations.from_long(long, by="_mi_m")) == len(tables) - 1

    # Real chunks with the same index, and one imputation with its number, draw no warning.
    assert sf.step("y ~ x + z", [imputed(seed=seed)[0] for seed in (0, 1)]).nobs == 600
    assert sf.step("y ~ x + z", long[long._mi_m == 1]).nobs == 300
