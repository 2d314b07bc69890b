"""A name stays text in every table that a result hands out, in every format."""

import csv
import io
import re
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

from stepformula import all_subsets, step

FORMULAS = ["=1+1", "+A1", "-A1", "@SUM(A1)", "\t=A1", "\r=A1", " =A1", "a,=A1", "a\r=A1", "a\n=A1"]
MARKUP = r"$x$ \(y\) \begin{z}\end{z} <b>--"
KINDS = {
    "linear": {},
    "poisson": {"family": "poisson"},
    "negbin": {"family": "negbin"},
    "ordinal": {"family": "ordinal"},
    "multinomial": {"family": "multinomial"},
    "cox": {},
}


def problem(name, kind):
    """A formula and data whose response, term, level and class all have a name like this."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=90)
    y = rng.negative_binomial(1, 1 / (1 + np.exp(1 - x)))
    if kind in ("ordinal", "multinomial"):
        y = pd.Categorical.from_codes(y.clip(0, 2), ["a", name, "c"], ordered=True)
    data = pd.DataFrame({name: y, f"{name}1": x, "g": rng.choice(["", name], 90)})
    data["g"] = data.g.replace("", "other")
    data["event"] = 1
    response = f"Surv(`{name}`, event)" if kind == "cox" else f"`{name}`"
    return f"{response} ~ `{name}1` + g", data


def tables_of(name, kind):
    """Every summary, and every table in one, that the results of a problem hand out."""
    arguments = problem(name, kind)
    result = step(*arguments, force="g", **KINDS[kind])
    converted = result.to_statsmodels()
    found = [result.summary(), converted.summary()]
    found.append(all_subsets(*arguments, **KINDS[kind]).average().summary())
    found.append(result.t_test(np.eye(result.params.size)[0]).summary(xname=[name], title=name))
    found += [getattr(result, "summary2", converted.summary)()] if kind != "ordinal" else []
    found += [result.get_margeff().summary()] if hasattr(result, "get_margeff") else []
    inner = [table for each in found for table in getattr(each, "tables", [])]
    return found + [table for table in inner if not isinstance(table, pd.DataFrame)]


def csv_cells(table):
    return [cell for row in csv.reader(io.StringIO(table.as_csv(), newline="")) for cell in row]


@pytest.mark.parametrize(
    ("name", "kind"),
    [*((name, "linear") for name in FORMULAS), *(("=a,=b\r@c", kind) for kind in KINDS)],
)
def test_no_csv_cell_is_a_formula(name, kind):
    tables = [table for table in tables_of(name, kind) if hasattr(table, "as_csv")]
    cells = [cell for table in tables for cell in csv_cells(table)]
    signed = [cell for cell in cells if re.match(r"[\t\r]|\s*[=+\-@]", cell)]
    assert min(map(float, signed)) < 0  # only numbers are left, and they still read as numbers
    assert name in cells or f"'{name}" in cells


def runs_of_text(markup):
    return list(ElementTree.fromstring(f"<div>{markup}</div>".replace("&nbsp;", " ")).itertext())


def assert_plain_in_a_notebook(markup):
    """MathJax needs a delimiter and what it encloses in one run of text."""
    assert "<b>" not in markup
    assert all(run in ("$", "\\") or not {"$", "\\"} & set(run) for run in runs_of_text(markup))


@pytest.mark.parametrize("kind", KINDS)
def test_html_latex_and_text(kind):
    for table in tables_of(f"{MARKUP}\x1b", kind):
        assert_plain_in_a_notebook(table._repr_html_())
        assert not re.search(r"(?<!\\)[$<>]|\\\(|\\begin\{z|--", table._repr_latex_())
        assert "\x1b" not in table.as_text()


def test_a_notebooks_table_of_subsets():
    markup = all_subsets(*problem(MARKUP, "linear"))._repr_html_()
    assert_plain_in_a_notebook(markup)
    assert MARKUP in "".join(runs_of_text(markup))


def test_a_notebooks_table_of_averages():
    markup = all_subsets(*problem(MARKUP, "linear")).average()._repr_html_()
    assert_plain_in_a_notebook(markup)
    assert "$x$" in "".join(runs_of_text(markup))
