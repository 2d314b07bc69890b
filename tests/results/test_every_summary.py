"""The summaries of subsets and of resampling, the notebook's tables, and overdispersion."""

import pickle
import re
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import stepformula as sf
from stepformula.display.html_style import align_decimal_points
from tests.missing.cases import complete, imputed

HALD = sf.datasets.hald()
DATA = complete()
CALLS = {
    "all subsets": sf.all_subsets,
    "best subsets": lambda *call: sf.best_subsets(*call, criterion="bic", nbest=3),
    "average": lambda *call: sf.all_subsets(*call).average(),
    "cross-validation": lambda *call: sf.cross_validate(*call, cv=3, random_state=0),
    "stability": lambda *call: sf.stability(*call, n_resamples=9, random_state=0),
    "optimism": lambda *call: sf.validate(*call, n_resamples=9, random_state=0),
}


@pytest.mark.parametrize("right", [".", "1"])
@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_every_result_prints_and_shows_its_summary(call, right):
    result = call(f"y ~ {right}", DATA[["y", "x", "u"]].rename(columns={"x": "<b>x"}))
    result = pickle.loads(pickle.dumps(result))
    assert str(result) == result.summary().as_text() and "\n" not in repr(result)
    page = ElementTree.fromstring(result._repr_html_())
    assert list(page.iter("table")) and not list(page.iter("b"))
    assert ("<b>x" in "".join(page.itertext())) == (right == ".")


def test_the_subsets_have_aicc_and_a_star_for_the_best():
    subsets = sf.all_subsets("y ~ .", HALD)
    fit = smf.ols("y ~ x1 + x2", HALD).fit()
    aicc = fit.aic + 2 * 3 * 4 / (13 - 3 - 1)
    assert subsets.table.aicc.min() == pytest.approx(aicc)
    (table,) = subsets.summary(max_models=4).tables
    assert len(table.data) == 5
    assert ["x1 + x2", f"*{aicc:.2f}"] in [[row[1], row[-2]] for row in table.data]


def test_long_models_are_written_as_differences():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(200, 12))).add_prefix("measurement_")
    data["y"] = data.iloc[:, 1:].sum(axis=1) + rng.normal(size=200)
    summary = sf.best_subsets("y ~ .", data, criterion="bic", nbest=2).summary()
    assert [row[1] for row in summary.tables[0].data[1:]] == ["first", "first + measurement_0"]
    assert "First model: measurement_1 + " in summary.extra_txt


def test_the_summaries_of_resampling_show_their_tables():
    call = {"formula": "y ~ .", "data": HALD, "random_state": 0}
    stability = sf.stability(**call)
    for term, selected, share in stability.summary().tables[0].data[1:]:
        assert (selected == "yes") == (term in stability.selected)
        assert float(share[:-1]) == pytest.approx(100 * stability.inclusion[term])
    for result, columns in (
        (sf.validate(**call), ["apparent", "optimism", "corrected"]),
        (sf.cross_validate(**call), ["error", "standard_error"]),
    ):
        cells = np.array(result.summary().tables[0].data)[1:, 1 : 1 + len(columns)]
        np.testing.assert_allclose(cells.astype(float), result.table[columns], atol=0.006)


def test_decimal_points_are_lined_up():
    cells = align_decimal_points(["1.25", "-10.5", "3", "n/a"])
    assert [re.findall(r"([\d.]+)ch", cell) for cell in cells] == [[], ["1.0"], ["2.5"], []]


def test_overdispersed_counts_are_noted_with_the_remedy():
    fit = smf.glm("count ~ x", DATA, family=sm.families.Poisson()).fit()
    result = sf.step("count ~ x", DATA, family="poisson")
    for text in (result.summary().extra_txt, " ".join(result.report().notes)):
        assert f"overdispersion: Pearson's chi2 is {fit.pearson_chi2 / fit.df_resid:.2f}" in text
        assert "quasipoisson" in text and "negbin" in text

    averaged = sf.all_subsets("count ~ x + u", DATA, family="poisson").average()
    for other in (averaged, sf.step("count ~ x", sf.Imputations(imputed()), family="poisson")):
        assert "overdispersion" in str(other.summary()) and "overdispersion" in str(other.report())


@pytest.mark.parametrize(
    ("response", "options", "is_noted"),
    [
        ("cbind(clumped, 20 - clumped)", {"family": "binomial"}, True),
        ("I(clumped / 20)", {"family": "binomial", "weights": "trials"}, True),
        ("cbind(clumped, 20 - clumped)", {"family": "quasibinomial"}, False),
        ("cbind(even, 20 - even)", {"family": "binomial"}, False),
        ("event", {"family": "binomial", "weights": "trials"}, False),
        ("even", {"family": "poisson"}, False),
        ("count", {"family": "quasipoisson"}, False),
    ],
)
@pytest.mark.parametrize("in_chunks", [False, True])
def test_which_models_get_the_note_on_overdispersion(in_chunks, response, options, is_noted):
    rng = np.random.default_rng(0)
    clumped = rng.binomial(20, rng.beta(2, 2, len(DATA)))
    data = DATA.assign(trials=20, clumped=clumped, even=rng.binomial(20, 0.4, len(DATA)))
    result = sf.step(f"{response} ~ x", [data[:99], data[99:]] if in_chunks else data, **options)
    result.remove_data()
    notes = pickle.loads(pickle.dumps(result)).summary().extra_txt
    assert ("overdispersion" in notes) == is_noted
