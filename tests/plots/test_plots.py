"""The plots show the tables' numbers, and their labels fit."""

import itertools
import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from matplotlib.text import Text
from numpy.testing import assert_allclose

import stepformula as sf
from stepformula.plots import canvas, resampling

HALD = sf.datasets.hald()
PLOTS = {
    "history": lambda data, ax: sf.step("y ~ .", data).plot_history(ax=ax),
    "tests": lambda data, ax: sf.step("y ~ .", data, p_enter=0.1).plot_history(ax=ax),
    "coefficients": lambda data, ax: sf.step("y ~ .", data).plot_coefficients(ax=ax),
    "cp": lambda data, ax: _subsets(data).plot_cp(ax=ax),
    "terms": lambda data, ax: _subsets(data).plot_terms(ax=ax),
    "error": lambda data, ax: sf.cross_validate("y ~ .", data, cv=3, random_state=0).plot(ax=ax),
    "shares": lambda data, ax: sf.stability("y ~ .", data, n_resamples=3, random_state=0).plot(
        ax=ax
    ),
}


def _subsets(data):
    return sf.all_subsets("y ~ .", data, force=list(data.columns.drop("y")[4:]))


def _long_names(count=40):
    rng = np.random.default_rng(0)
    starts = itertools.cycle([r"$\nosuch{ per $ of", "_mean annual", "Share in %\n&"])
    names = [f"{next(starts)} household measurement number {k} (mg/l)" for k in range(count)]
    data = pd.DataFrame(rng.normal(size=(200, count)), columns=names)
    return data.assign(y=data @ rng.uniform(1, 2, count) + rng.normal(size=200))


def _counts():
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"x": rng.normal(5, 2, 80), "g": np.resize(list("abc"), 80)})
    data["w"] = rng.uniform(1, 3, 80)
    return data.assign(y=rng.poisson(np.exp(0.3 * data.x + (data.g == "b"))))


def _lines(ax):
    return {line.get_label(): line for line in ax.lines}


def _ticks(labels):
    return [label.get_text() for label in labels]


@pytest.mark.parametrize("plot", PLOTS)
def test_a_plot_draws_on_the_axes_given_and_changes_nothing_else(plot):
    figure, (other, ax) = plt.subplots(1, 2)
    style = dict(plt.rcParams)
    assert PLOTS[plot](HALD, ax) is ax
    assert ax.has_data() and not other.has_data()
    assert plt.get_fignums() == [figure.number] and dict(plt.rcParams) == style


@pytest.mark.slow
@pytest.mark.filterwarnings("error:constrained_layout", "error:Glyph")
@pytest.mark.parametrize("data", [HALD, _long_names()], ids=["4 terms", "40 long names"])
@pytest.mark.parametrize("plot", PLOTS)
def test_names_neither_overlap_nor_leave_the_figure(plot, data):
    ax = PLOTS[plot](data, None)
    ax.figure.canvas.draw()
    texts = [*ax.texts, ax.xaxis.label, ax.yaxis.label]
    for axis in (ax.xaxis, ax.yaxis):
        low, high = sorted(axis.get_view_interval())
        ticks = zip(axis.get_ticklocs(), axis.get_ticklabels())
        texts += [label for at, label in ticks if low <= at <= high]
    boxes = [Text.get_window_extent(text).padded(-0.5) for text in texts if text.get_text()]
    assert all(ax.figure.bbox.contains(*corner) for box in boxes for corner in box.corners())
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))
    if len(data.columns) > 40 and plot not in ("cp", "error"):
        assert sum("(mg/l)" in text.get_text() for text in texts) == 40


@pytest.mark.parametrize(
    ("criterion", "column"),
    [("aic", "aic"), ("aicc", "aicc"), ("cp", "cp"), ("adjr2", "rsquared_adj"), (3, "criterion")],
)
def test_history_shows_the_criterion(criterion, column):
    result = sf.step("y ~ .", HALD, criterion=criterion)
    assert_allclose(result.plot_history().lines[0].get_ydata(), result.history[column])


def test_history_under_the_f_rule():
    ax = sf.step("y ~ .", HALD, f_enter=4, f_remove=2).plot_history()
    assert _ticks(ax.get_xticklabels()) == ["start", "+ x4", "+ x1", "+ x2", "− x4"]
    assert_allclose(ax.lines[0].get_ydata()[1:], [22.80, 108.22, 5.03, 1.86], atol=0.005)
    assert _lines(ax)["F to enter 4"].get_ydata()[0] == 4
    assert _lines(ax)["F to remove 2"].get_ydata()[0] == 2


def test_history_of_a_glm():
    result = sf.step("y ~ .", _counts(), family="poisson", p_enter=0.05, direction="forward")
    ax = result.plot_history()
    assert_allclose(ax.lines[0].get_ydata(), result.history["p_value"])
    assert not any("remove" in label for label in _lines(ax))


@pytest.mark.parametrize(
    ("options", "column", "label"),
    [
        ({"validation": HALD[::2]}, "validation_error", "Validation"),
        ({"choose": "cv", "cv": 13, "p_enter": 0.1}, "cv_error", "Cross-validated"),
    ],
)
def test_history_shows_the_error_that_chose_the_step(options, column, label):
    result = sf.step("y ~ .", HALD, **options)
    ax = result.plot_history()
    assert_allclose(ax.lines[0].get_ydata(), result.history[column])
    assert ax.get_ylabel() == f"{label} mean squared error"


def test_the_kept_step_is_marked():
    result = sf.step("y ~ .", HALD, criterion=0, choose="cv1se", cv=13, random_state=0)
    kept = len(result.selected)
    assert kept < len(result.history) - 1
    for ax in (result.plot_history(), result.plot_coefficients()):
        assert _lines(ax)[f"kept: step {kept}"].get_xdata()[0] == kept


@pytest.mark.filterwarnings("ignore::stepformula.StepFormulaWarning")
@pytest.mark.parametrize(
    ("options", "text"), [({}, "−∞"), ({"f_enter": 4}, "∞"), ({"p_enter": 0.05}, "0")]
)
def test_a_perfect_fit_is_written_at_the_edge(options, text):
    ax = sf.step("y ~ .", HALD.assign(y=2 * HALD.x1), **options).plot_history()
    ax.figure.canvas.draw()
    assert _ticks(ax.texts) == [text]


@pytest.mark.filterwarnings("error:Data has no positive", "error:Attempt", "error:No artists")
@pytest.mark.parametrize("formula", ["y ~ x1", "y ~ 0 + x1", "y ~ 1"])
def test_a_search_that_took_no_step(formula):
    result = sf.step(formula, HALD, f_enter=1e9)
    assert _ticks(result.plot_history().get_xticklabels()) == ["start"]
    assert not result.plot_coefficients().texts


def test_coefficients_are_those_of_standardised_data():
    result, scaled = sf.step("y ~ .", HALD, f_enter=4), (HALD - HALD.mean()) / HALD.std()
    ax = result.plot_coefficients()
    assert sorted(_ticks(ax.texts)) == ["x1", "x2", "x4"]
    for at in range(5):
        params = smf.ols(result.at_step(at).formula, scaled).fit().params
        for name in ("x1", "x2", "x4"):
            assert_allclose(_lines(ax)[name].get_ydata()[at], params.get(name, 0))


@pytest.mark.parametrize("family", [None, sm.families.Poisson()])
def test_coefficients_with_weights_and_a_factor(family):
    data = _counts()
    lines = _lines(sf.step("y ~ x + g", data, weights="w", family=family).plot_coefficients())
    fit = smf.glm("y ~ x + g", data, family=family, var_weights=data.w).fit(tol=1e-12)
    spreads = np.sqrt(np.cov(fit.model.exog.T, data.y, aweights=data.w, ddof=0).diagonal())
    expected = fit.params * spreads[:-1] / (spreads[-1] if family is None else 1)
    for name in ("x", "g[T.b]", "g[T.c]"):
        assert_allclose(lines[name].get_ydata()[-1], expected[name], 1e-6)


def test_cp_against_size():
    subsets = sf.all_subsets("y ~ .", HALD)
    ax = subsets.plot_cp()
    lines = _lines(ax)
    assert_allclose(ax.lines[0].get_xydata(), subsets.table[["n_params", "cp"]])
    assert_allclose(lines["best of its size"].get_ydata(), [442.9, 138.7, 2.7, 3, 5], atol=0.05)
    assert_allclose(lines["Cp = p"].get_xdata(), lines["Cp = p"].get_ydata())
    assert_allclose(lines["least Cp: x1 + x2"].get_xydata(), [[3, 2.68]], atol=0.005)


def test_cp_without_a_variance_is_refused():
    with pytest.raises(sf.StepFormulaError, match="scale="):
        sf.all_subsets("y ~ .", HALD.head(5)).plot_cp()


def _grid(ax):
    names = np.array(_ticks(ax.get_yticklabels()))
    return [tuple(names[held > 0]) for held in np.asarray(ax.collections[0].get_array()).T]


@pytest.mark.parametrize(("criterion", "column"), [("bic", "bic"), ("adjr2", "rsquared_adj")])
def test_the_grid_has_the_best_model_first(criterion, column):
    subsets = sf.all_subsets("y ~ .", HALD)
    ax, table = subsets.plot_terms(criterion), subsets.table
    table = table.sort_values(column, ascending=criterion == "bic")
    assert _grid(ax) == table["terms"].tolist()
    assert_allclose(
        np.array(_ticks(ax.get_xticklabels()), float), table[column], rtol=0.01, atol=1e-9
    )


def test_the_grid_of_a_long_table_keeps_every_size():
    subsets = sf.all_subsets("y ~ .", sf.datasets.oxygen())
    shown, table = _grid(subsets.plot_terms("aic")), subsets.table.sort_values("aic")
    assert len(table) == 64 and len(shown) == 40
    assert shown[:30] == table["terms"].tolist()[:30]
    assert set(table.groupby("n_params")["terms"].first()) <= set(shown)


def test_error_by_step_and_its_band():
    validation = sf.cross_validate("y ~ .", HALD, cv=5, random_state=0)
    ax, table = validation.plot(), validation.table
    assert_allclose(ax.lines[0].get_ydata(), table["error"])
    band = pd.DataFrame(ax.collections[0].get_paths()[0].vertices).groupby(0)[1]
    assert_allclose(band.min(), table["error"] - table["standard_error"])
    assert_allclose(band.max(), table["error"] + table["standard_error"])


def test_the_one_standard_error_rule_and_a_single_split():
    table = pd.DataFrame({"error": [9.0, 4.5, 4.0, 4.2], "standard_error": 1.0})
    lines = _lines(resampling.plot_error_by_step(table, one_se_step=1))
    assert lines["least: step 2"].get_ydata()[0] == 4
    assert lines["simplest within a standard error of it: step 1"].get_ydata()[0] == 5
    assert not resampling.plot_error_by_step(table.assign(standard_error=np.nan)).collections


@pytest.mark.parametrize("direction", ["backward", "forward"])
def test_the_plot_marks_the_step_that_cv1se_keeps(direction):
    options = {
        "direction": direction,
        "criterion": 30 * (direction == "backward"),
        "random_state": 1,
    }
    kept = sf.step("y ~ .", HALD, choose="cv1se", **options).chosen_step
    assert kept > 0
    assert f"simplest within a standard error of it: step {kept}" in _lines(
        sf.cross_validate("y ~ .", HALD, **options).plot()
    )


def test_inclusion_shares():
    stability = sf.stability("y ~ .", HALD, n_resamples=30, random_state=0)
    ax = stability.plot()
    widths = [bar.get_width() for bar in ax.patches]
    assert dict(zip(_ticks(ax.get_yticklabels()), widths)) == stability.inclusion.to_dict()
    assert widths == sorted(widths, reverse=True) and ax.yaxis_inverted()


def test_of_many_shares_the_largest_are_shown():
    ax = resampling.plot_inclusion_shares(pd.Series(np.linspace(0, 1, 1000)))
    assert _ticks(ax.get_yticklabels()) == [str(k) for k in range(999, 919, -1)]
    assert "80 of 1,000" in ax.get_xlabel()


def test_long_names_stay_distinct():
    names = ["a" * 30 + middle + "z" * 30 for middle in "12"] + ["b" * 70]
    assert canvas.shorten_names(names) == [*names[:2], "b" * 20 + "…" + "b" * 19]


def test_bad_arguments(monkeypatch):
    result = sf.step("y ~ .", HALD)
    with pytest.raises(sf.StepFormulaError, match="ax: expected one matplotlib Axes"):
        result.plot_history(plt.subplots())
    with pytest.raises(sf.StepFormulaError, match="criterion: expected one of 'aic'"):
        sf.all_subsets("y ~ .", HALD).plot_terms("terms")
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="'plot' extra"):
        result.plot_history()


def test_many_coefficients_are_a_heat_map_in_order_of_entry():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(300, 30))).add_prefix("x")
    data["y"] = data @ (1.2 ** np.arange(30)) + rng.normal(size=300)
    result = sf.step("y ~ .", data, direction="forward")
    ax = result.plot_coefficients()
    entered = result.history.term[1:].tolist()
    assert _ticks(ax.get_yticklabels()) == entered
    cells = ax.collections[0].get_array().reshape(30, 31)
    assert (cells.mask == np.tri(30, 31, dtype=bool)).all()
    assert_allclose(cells[:, -1], result.standardized_params[entered])


def test_the_selected_terms_are_marked_among_the_inclusion_shares():
    stability = sf.stability("y ~ .", sf.datasets.hald(), criterion="bic", random_state=0)
    ax = stability.plot()
    colours = dict(zip(_ticks(ax.get_yticklabels()), (bar.get_facecolor() for bar in ax.patches)))
    assert colours["x1"] == colours["x2"] != colours["x3"] == colours["x4"]
