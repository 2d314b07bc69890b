"""Reports and tests of proportional hazards against R's, which r_report.R wrote."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from stepformula import StepFormulaError, datasets, step

FOLDER = Path(__file__).parent
WHOLE = {"start": "full", "max_steps": 0}
PBC = datasets.pbc().dropna(subset=["stage", "protime"])
VETERAN, HEART, ESOPH = (
    pd.read_csv(FOLDER.parent / "models" / "data" / f"{name}.csv")
    for name in ("veteran", "heart", "esoph")
)
SALAMANDERS = datasets.salamanders()
# By kind: the response, the data, the family, and the name of the effect.
KINDS = {
    "linear": ("body_mass_g", datasets.penguins().dropna(), None, "coefficient"),
    "logistic": ("I(status == 'dead')", PBC, "binomial", "odds ratio"),
    "grouped": ("cbind(ncases, ncontrols)", ESOPH, "binomial", "odds ratio"),
    "poisson": ("count", SALAMANDERS, "poisson", "rate ratio"),
    "quasi": ("count", SALAMANDERS, "quasipoisson", "rate ratio"),
    "negbin": ("count", SALAMANDERS, "negbin", "rate ratio"),
    "ordinal": ("stage", PBC, "ordinal", "odds ratio"),
    "multinomial": ("status", PBC, "multinomial", "odds ratio"),
    "cox": ("Surv(time, status == 'dead')", PBC, None, "hazard ratio"),
}
COX_MODELS = {
    "veteran": ("Surv(time, status) ~ karno + age + trt", VETERAN, {}),
    "breslow": ("Surv(time, status) ~ karno + celltype", VETERAN, {"ties": "breslow"}),
    "strata": (
        "Surv(time, status) ~ karno + trt + strata(celltype) + offset(age / 100)",
        VETERAN,
        {},
    ),
    "weights": ("Surv(time, status) ~ karno + celltype", VETERAN, {"weights": "w"}),
    "intervals": ("Surv(start, stop, event) ~ age + surgery + transplant", HEART, {}),
    "interaction": (
        "Surv(time, status == 'dead') ~ age + edema + ns(protime, 3) + age:edema",
        PBC,
        {},
    ),
}


@pytest.mark.parametrize("kind", KINDS)
def test_effects_intervals_and_tests(kind):
    response, data, family, effect = KINDS[kind]
    in_r = pd.read_csv(FOLDER / "r_effects.csv").query("kind == @kind")
    formula = f"{response} ~ {' + '.join(in_r.term.unique())}"
    report = step(formula, data, family=family, **WHOLE).report(univariable=True, alpha=0.1)
    assert report.effect == effect

    for (term, is_adjusted), expected in in_r.groupby(["term", "adjusted"]):
        lines = report.table[report.table.term == term].query("not reference")
        prefix = "" if is_adjusted else "univariable_"
        for name in ("estimate", "ci_lower", "ci_upper"):
            assert_allclose(lines[prefix + name], expected[name], rtol=2e-5)
        for name in ("p_value", "term_p_value"):
            assert_allclose(np.log(lines[prefix + name]), np.log(expected[name]), rtol=1e-4)


@pytest.mark.parametrize("model", COX_MODELS)
def test_proportional_hazards(model):
    formula, data, options = COX_MODELS[model]
    expected = pd.read_csv(FOLDER / "r_zph.csv").query("model == @model").set_index("term")
    found = step(formula, data, **options, **WHOLE).proportional_hazards()
    assert list(found.index) == list(expected.index)
    assert_allclose(found, expected[["statistic", "df", "p_value"]], rtol=1e-6)


def test_proportional_hazards_counts_frequencies_and_ignores_aliased_columns():
    data = VETERAN.assign(n=1 + VETERAN.index % 3, twice=2 * VETERAN.karno)
    formula = "Surv(time, status) ~ karno + celltype"
    repeated = step(formula, data.loc[data.index.repeat(data.n)], **WHOLE).proportional_hazards()
    counted = step(f"{formula} + twice", data, freq_weights="n", **WHOLE).proportional_hazards()
    assert counted.df["twice"] == 0
    assert_allclose(counted.drop("twice"), repeated, rtol=1e-7)


def test_proportional_hazards_without_terms_or_without_a_cox_fit():
    empty = step("Surv(time, status) ~ 1", VETERAN).proportional_hazards()
    assert empty.df.to_dict() == {"GLOBAL": 0}
    with pytest.raises(StepFormulaError, match="is for a Cox model"):
        step("time ~ karno", VETERAN).proportional_hazards()
    result = step("Surv(time, status) ~ karno", VETERAN)
    result.remove_data()
    with pytest.raises(StepFormulaError, match="needs the rows"):
        result.proportional_hazards()
