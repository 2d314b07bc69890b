"""A report's notes, its five formats and its forest plot."""

import pickle
import re
from xml.etree import ElementTree

import docx
import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import stepformula as sf
from stepformula.results.report.layout import format_effect
from tests.missing.cases import complete, imputed

PBC = sf.datasets.pbc()
DATA = complete()
WHOLE = {"start": "full", "max_steps": 0}
NAME = r"=1+1 <b>$x$ & a|b *c* _d_ [e](f) \z 5% #N/A"
LEVELS = ["#N/A", "=A1", "two\nlines\x01"]


@pytest.fixture(scope="module")
def awkward():
    data = pd.DataFrame({"y": DATA.y, NAME: DATA.g.map(dict(zip("abc", LEVELS)))})
    return sf.step(f"y ~ C(`{NAME}`)", data).report(univariable=True)


def notes_of(result, **arguments):
    return " ".join(result.report(**arguments).notes)


@pytest.mark.filterwarnings("ignore::stepformula.StepFormulaWarning")
def test_the_notes_tell_how_the_model_was_chosen_even_after_a_refit():
    formula = "Surv(time, status == 'dead') ~ force(age) + exclude(ast) + bili + trig + strata(sex)"
    result = sf.step(formula, PBC, direction="backward", p_remove=0.01, max_vif=5)
    refitted = pickle.loads(pickle.dumps(result.refit(PBC)))
    for each in (result, refitted):
        notes = notes_of(each, labels={"trig": "triglycerides"})
        for expected in (
            "stratified by sex",
            "The 2 candidates were bili and triglycerides",
            "Every model had age",
            "No model was allowed ast",
            "backward elimination, with p to remove 0.01, starting from all of them",
            "limits on collinearity",
            "ignore the selection",
        ):
            assert expected in notes
    assert "282 of the 418 rows. It lost 136 to missing values in trig (136)" in notes_of(result)
    assert "That search used 282 observations" in notes_of(refitted)
    assert "The fit used all 418 rows" in notes_of(refitted)


def test_the_notes_of_other_ways_to_choose():
    stepper = sf.Stepper("y ~ x + u", DATA)
    stepper.add("u")
    assert "The analyst, and not that rule, made 1" in notes_of(stepper.result())
    assert "best BIC in a table of 4" in notes_of(sf.all_subsets("y ~ x + u", DATA).best("bic"))
    assert "4 models averaged by AIC" in notes_of(sf.all_subsets("y ~ x + u", DATA).average())
    assert "cross-validation" in notes_of(sf.step("y ~ x + u", DATA, choose="cv", random_state=0))
    assert "imputed 4 times" in notes_of(sf.step("y ~ x", sf.Imputations(imputed())))
    assert "selection" not in notes_of(sf.step("y ~ force(x)", DATA))


def test_html_keeps_text_as_text(awkward):
    page = ElementTree.fromstring(awkward.to_html())
    names = ["".join(row[0].itertext()) for row in page.iter("tr")]
    assert names == ["Term", NAME, "#N/A", "=A1", r"two\nlines\x01"]
    assert not list(page.iter("b"))


def test_markdown_keeps_text_as_text(awkward):
    lines = awkward.to_markdown().splitlines()[:6]
    assert len({len(re.findall(r"(?<!\\)\|", line)) for line in lines}) == 1
    assert r"=1+1 &lt;b>\$x\$ & a\|b \*c\* \_d\_ \[e\](f) \\z 5% #N/A" in lines[2]


def test_latex_keeps_text_as_text(awkward):
    latex = awkward.to_latex().replace("$-$", "")
    assert not re.search(r"(?<!\\)[$<>%#_|]|\\z", latex)
    rows = [line for line in latex.splitlines() if line.endswith(r"\\")]
    assert [len(re.findall(r"(?<!\\)&", row)) for row in rows] == [5] * 5


def test_word_keeps_text_as_text(awkward, tmp_path):
    awkward.to_docx(tmp_path / "report.docx")
    document = docx.Document(tmp_path / "report.docx")
    names = [row.cells[0].text for row in document.tables[0].rows]
    assert names == ["Term", NAME, "#N/A", "=A1", r"two\nlines\x01"]
    assert [paragraph.text for paragraph in document.paragraphs] == awkward.notes


def test_excel_has_numbers_and_keeps_text_as_text(awkward, tmp_path):
    path = tmp_path / "report.xlsx"
    awkward.to_excel(path)
    book = openpyxl.load_workbook(path)
    cells = [cell for sheet in book for row in sheet.iter_rows() for cell in row if cell.value]
    assert not {"f", "e"} & {cell.data_type for cell in cells}
    assert {NAME, "#N/A", "=A1"} <= {cell.value for cell in cells}
    assert_allclose(pd.read_excel(path).ci_lower, awkward.table.ci_lower)


@pytest.mark.parametrize("method", ["to_docx", "to_excel"])
def test_a_file_needs_the_right_suffix(awkward, method, tmp_path):
    with pytest.raises(sf.StepFormulaError, match="path: expected the name of a file that ends"):
        getattr(awkward, method)(tmp_path / "report.csv")


def test_a_model_without_terms(tmp_path):
    report = sf.step("y ~ u", DATA, criterion="bic").report()
    assert report.table.empty and "No term is in the model" in report.to_markdown()
    assert "(no terms)" in str(report) and "<table" in report.to_html()
    report.to_docx(tmp_path / "report.docx")
    report.to_excel(tmp_path / "report.xlsx")
    with pytest.raises(sf.StepFormulaError, match="no effect to draw"):
        report.plot()


@pytest.mark.parametrize(
    ("numbers", "is_ratio", "text"),
    [
        ([2.448, 1.337, 4.491], True, "2.45 (1.34 to 4.49)"),
        ([1.0021, 1.0003, 1.0039], True, "1.002 (1.000 to 1.004)"),
        ([0.0412, 0.0041, 0.41], True, "0.041 (0.004 to 0.410)"),
        ([3e14, 15811, np.inf], True, "3e+14 (1.58e+04 to inf)"),
        ([-1496.2, -3220.1, 227.7], False, "-1,496 (-3,220 to 228)"),
        ([2.61e-7, 1.37e-7, 3.86e-7], False, "2.6e-07 (1.4e-07 to 3.9e-07)"),
        ([2.0, 2.0, 2.0], False, "2"),
    ],
)
def test_an_effect_has_the_digits_that_its_interval_needs(numbers, is_ratio, text):
    assert format_effect(numbers, is_ratio) == text


@pytest.mark.parametrize(("response", "family"), [("y", None), ("event", "binomial")])
def test_the_forest_plot_draws_the_table(response, family):
    report = sf.step(f"{response} ~ x + g", DATA, family=family, **WHOLE).report()
    ax = report.plot()
    assert ax.get_xscale() == ("log" if family else "linear")
    assert [label.get_text().strip() for label in ax.get_yticklabels()] == [*"xgabc"]
    (squares,) = (line for line in ax.lines if line.get_marker() == "s")
    assert_allclose(np.delete(squares.get_xdata(), 1), report.table.estimate)
    intervals = np.array(ax.collections[0].get_segments())[:, :, 0]
    assert_allclose(intervals, report.table[["ci_lower", "ci_upper"]].dropna())


@pytest.mark.slow
def test_a_large_forest_plot_has_no_text_outside_or_overlapping():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(400, 50))).add_prefix("a_very_long_name_$x$_" * 3)
    data["y"] = rng.integers(0, 2, 400)
    ax = sf.step("y ~ .", data, family="binomial", **WHOLE).report(univariable=True).plot()
    ax.figure.canvas.draw()
    boxes = [text.get_window_extent() for text in (*ax.get_yticklabels(), *ax.texts)]
    assert all(ax.figure.bbox.contains(*corner) for box in boxes for corner in box.corners())
    assert [box.count_overlaps(boxes) for box in boxes] == [1] * len(boxes)


def test_latex_has_only_characters_that_pdflatex_knows():
    latex = sf.step("y ~ x", DATA).report(labels={"x": "β ≥ 65 μg"}).to_latex()
    assert latex.isascii() and r"\ensuremath{\beta} \ensuremath{\geq} 65" in latex


def test_a_multinomial_terms_test_has_a_section_of_its_own():
    report = sf.step("grade ~ u + g", DATA, family="multinomial", **WHOLE).report()
    lines = str(report).splitlines()
    after = [line.split() for line in lines[lines.index("All classes") + 1 :]]
    assert after[0] == ["u", f"{report.table.term_p_value[0]:.3f}"]
    assert lines.count("g") == 2  # with no p-value under either class


@pytest.mark.filterwarnings("ignore::stepformula.StepFormulaWarning")
def test_an_average_warns_of_effects_that_it_mixes():
    notes = notes_of(sf.all_subsets("y ~ x * g", DATA).average(), labels={"g": "group"})
    assert "the averages for x and group mix different effects" in notes
