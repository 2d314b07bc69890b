"""The warning filters belong to all threads, so a search must leave them alone while it runs."""

import ast
import warnings
from pathlib import Path

import pytest
import statsmodels.formula.api as smf

import stepformula
from stepformula import StepFormulaWarning, datasets, step

PACKAGE = Path(stepformula.__file__).parent


def test_only_a_worker_process_of_our_own_sets_filters():
    setters = {"catch_warnings", "simplefilter", "filterwarnings", "resetwarnings"}
    found = {
        path.relative_to(PACKAGE).as_posix()
        for path in PACKAGE.rglob("*.py")
        if any(setter in path.read_text("utf-8") for setter in setters)  # parsing is slow
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.Attribute) and node.attr in setters
    }
    assert found == {"resampling/parallel.py"}


def test_the_filters_are_the_callers_while_a_fit_is_read():
    seen = []

    def watched(values):
        seen.append(list(warnings.filters))
        return values

    fit = smf.ols("y ~ watched(x1)", datasets.hald()).fit()
    step(fit)  # the first imports of a library may add filters
    seen.clear()
    step(fit)
    assert seen and all(filters == warnings.filters for filters in seen)


def test_a_warning_about_a_fits_data_is_given_once():
    data = datasets.hald().assign(share=lambda table: table.y / 200)
    fit = smf.logit("share ~ x1", data).fit(disp=0)
    with pytest.warns(StepFormulaWarning, match="holds proportions") as caught:
        step(fit)
    assert len(caught) == 1
