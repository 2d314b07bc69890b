"""Formulas as R's users type them. Figures are R 4.2's, on small.csv."""

import pickle
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

from stepformula import StepFormulaError, StepFormulaWarning, step
from stepformula.formula.evaluate.subset_option import condition_columns, select_rows
from tests.formula.cases import assert_same_fit, full, ols, sample

pytestmark = pytest.mark.filterwarnings("ignore:.*rows are dropped")

SMALL = pd.read_csv(Path(__file__).parents[1] / "small.csv")
DATA = sample()
CHUNKS = [DATA[:1], DATA[1:30], DATA[30:]]


@pytest.mark.parametrize(
    ("formula", "ssr"),
    [
        ("y ~ (a - b > 0)", 1.617293),
        ("y ~ a - b > 0", 1.617293),
        ("y ~ ifelse(has == 1, m, 0)", 78.251826),
        ("y ~ np.fmax(m, 0)", 78.251826),
        ("y ~ m.shift(1)", 60.302439),
        ("y ~ ns(a, df=3)", 85.865535),
        ("y ~ splines::ns(a, 3)", 85.865535),
        ("y ~ cut(a, 3)", 88.406667),
        ("y ~ poly(a, b, degree=2)", 28.065507),
        ("y ~ polym(a, b, degree=2)", 28.065507),
        ("y ~ poly(cbind(a, b), 2)", 28.065507),
        ("y ~ (a > 3 & b < 6)", 45.896296),
        ("y ~ a > 3 && b < 6", 45.896296),
        ("y ~ (a > 3) & (b < 6)", 45.896296),
        ("y ~ !(a <= 3 || b >= 6)", 45.896296),
        ("y ~ I(a %in% c(1, 2))", 90.476104),
        ("y ~ a %in% 1:2", 90.476104),
        ("y ~ is.na(m)", 93.467667),
        ("y ~ interaction(has, a > 5)", 48.210045),
        ("y ~ asin(a/11)", 86.779731),
        ("y ~ scale(a, scale=FALSE)", 86.899796),
        ("1/y ~ a", 0.0051749077),
    ],
)
def test_residual_sums_of_squares_are_rs(formula, ssr):
    result = full(formula, SMALL)
    assert result.ssr == pytest.approx(ssr, rel=1e-6)
    assert_same_fit(full(result.formula, SMALL), result)


@pytest.mark.parametrize(
    ("ours", "patsys"),
    [
        ("y ~ (x + z > 3)", "y ~ I(x + z > 3)"),
        ("y ~ (x * z > 1):w", "y ~ I(x * z > 1):w"),
        ("y ~ (x > k - 1)", "y ~ I(x > k - 1)"),
        ("y ~ z > -1", "y ~ I(z > -1)"),
        ("y ~ x^2 > 9", "y ~ I(x ** 2 > 9)"),
        ("y ~ (x + z) > 3", "y ~ I((x + z) > 3)"),
        ("y ~ x + z > 0", "y ~ x + z > 0"),
        ("y ~ (x > 3 + z > 0)", "y ~ x > 3 + z > 0"),
        ("y ~ I((x > 3) & ~(z > 0))", "y ~ I((x > 3) & ~(z > 0))"),
        ("y ~ I(k & 2)", "y ~ I(k & 2)"),
        ("y ~ x + k %% 2", "y ~ x + k % 2"),
        ("y ~ I(x * k %/% 2)", "y ~ I(x * (k // 2))"),
        ("y ~ x + a %in% c('p', 'q')", "y ~ x + a.isin(['p', 'q'])"),
        ("y ~ relevel(a, ref='q')", "y ~ C(a, Treatment('q'))"),
        ("y ~ ordered(a) + C(b, contr.sum)", "y ~ C(a, Poly) + C(b, Sum)"),
        ("y ~ pmax(x, z, k)", "y ~ np.maximum(np.maximum(x, z), k)"),
        ("y ~ scale(x, scale=F)", "y ~ scale(x, rescale=False)"),
        ("y ~ round(x, digits=1)", "y ~ np.round(x, 1)"),
        ("y - x ~ z", "I(y - x) ~ z"),
        ("-y^2 / 2 ~ z", "I(-y ** 2 / 2) ~ z"),
    ],
)
def test_the_results_formula_is_plain_patsy(ours, patsys):
    result = full(ours, DATA)
    assert_same_fit(result, ols(patsys, DATA))
    assert_same_fit(result, ols(result.formula, DATA))


@pytest.mark.parametrize(
    ("right", "terms", "message"),
    [
        ("w + x > 4 & z < 0", ["w + x > 4 & z < 0"], "one term, as in R"),
        ("w + x - k > 2", ["w + x - k > 2"], "one term, as in R"),
        ("x * z > 1", ["x", "z > 1", "x:z > 1"], "comparison is made first"),
        ("!k + -1", ["!k + -1"], "takes in all that follows"),
        ("x > k - 1", ["x > k"], "comparison is made first"),
    ],
)
def test_a_doubtful_comparison_without_brackets_gives_a_warning(right, terms, message):
    with pytest.warns(StepFormulaWarning, match=message):
        assert full(f"y ~ {right}", DATA).selected == terms


@pytest.mark.parametrize(
    ("right", "message"),
    [
        (". - z > 0", "cannot be removed"),
        ("log(x) # + z", "no comments"),
        ("x * (1 + z || a)", "a random term is in every model"),
        ("I(1 < x < 3)", "cannot be evaluated"),
        ("ifelse(x > 3, 1)", "takes 3 arguments: test, yes, no"),
        ("ns(x, df=3, knots=2)", "df must be 1 plus the number of knots"),
        ("ns(pmin(x, 2), df=4)", "a knot falls on a boundary"),
        ("ns(x, degree=2)", r"ns\(\) got an unexpected keyword argument 'degree'"),
        ("cut(x, c(1, 3, 3))", "distinct"),
        ("cut(x, 3, labels=c('a', 'b'))", "3 intervals but 2 labels"),
        ("cut(a, 3)", "needs numbers"),
        ("relevel(a, 's')", "reference level 's'"),
        ("relevel(factor(k), 5)", "reference level 5"),
        ("C(a, contr.sum(4))", "written for 4 levels"),
        ("factor(k, labels=c('a', 'b'))", "4 levels but 2 labels"),
        ("as.numeric(a)", "none of .* is a number"),
        ("poly(x, z, k, w, degree=20)", "more columns than the limit"),
        ("I(a %in% c(1, 2))", "compares the number 1 with text"),
    ],
)
def test_mistakes_are_explained(right, message):
    with pytest.raises(StepFormulaError, match=message):
        step(f"y ~ {right}", DATA)


IN_CHUNKS = [
    "ns(x, knots=c(2, 4))",
    "ns(x, knots=3, Boundary.knots=c(2, 4))",
    "cut(x, 3)",
    "cut(x, c(0, 2, 10), labels=c('low', 'high'))",
    "pd.cut(x, 3)",
    "poly(x, z, degree=3)",
    "poly(x, k, degree=2, raw=TRUE)",
    "I((x - mean(x)) / sd(x) + var(z))",
    "I(x / max(x, na.rm=TRUE))",
    "scale(x, center=2, scale=TRUE)",
    "scale(x, center=FALSE, scale=TRUE)",
    "relevel(factor(k), '3')",
    "factor(k, labels=c('d', 'c', 'b', 'a'))",
    "factor(k, 1:4, c('d', 'c', 'b', 'a'))",
    "as.numeric(factor(a))",
    "cbind(x, log(w))",
    "interaction(a, k)",
    "scale(x, center=1, scale=FALSE)",
]
ALL_ROWS = ["ns(x, df=4)", "pd.qcut(x, 4)", "cut(x, quantile(x), include.lowest=T)"]


@pytest.mark.parametrize("term", [*IN_CHUNKS, *ALL_ROWS, "I(x > median(x))"])
def test_what_was_learned_is_remembered(term):
    result = full(f"y ~ {term}", DATA)
    loaded = pickle.loads(pickle.dumps(result))
    for model in (result, loaded, loaded.to_statsmodels()):
        for rows in (slice(1), slice(5, 7), slice(10, 15)):
            assert_allclose(model.predict(DATA[rows]), result.fittedvalues[rows])


@pytest.mark.parametrize("term", IN_CHUNKS)
def test_chunks_and_frequencies_give_the_fit_of_the_rows(term):
    assert_same_fit(full(f"y ~ {term}", CHUNKS), full(f"y ~ {term}", DATA))
    repeated = full(f"y ~ {term}", DATA.loc[DATA.index.repeat(DATA.k)])
    assert_same_fit(full(f"y ~ {term}", DATA, freq_weights="k"), repeated)


@pytest.mark.parametrize("term", ALL_ROWS)
def test_quantiles_take_frequencies_and_are_refused_in_chunks(term):
    repeated = full(f"y ~ {term}", DATA.loc[DATA.index.repeat(DATA.k)])
    assert_same_fit(full(f"y ~ {term}", DATA, freq_weights="k"), repeated)
    with pytest.raises(StepFormulaError, match="needs all rows at once. (Give knots|Write the)"):
        full(f"y ~ {term}", CHUNKS)


@pytest.mark.parametrize("term", ["cut(x, c(0, 3, 6))", "pd.cut(x, [0, 3, 6])"])
def test_fixed_breaks_need_one_pass_only(term):
    assert_same_fit(full(f"y ~ {term}", iter(CHUNKS)), full(f"y ~ {term}", DATA))


@pytest.mark.parametrize("term", ["pd.cut(x, 3)", "pd.qcut(x, 3, labels=False)", "pd.qcut(x, 4)"])
def test_pandas_bins_are_pandas_own(term):
    result = full(f"y ~ {term}", DATA)
    expected = ols("y ~ v", DATA.assign(v=eval(term, {"pd": pd, "x": DATA.x})))
    assert_same_fit(result, expected, names=False)
    assert [n.replace(term, "v") for n in result.params.index] == list(expected.params.index)
    with pytest.warns(StepFormulaWarning, match="1 row outside the fitted bins"):
        assert result.predict({"x": [9.0]}).isna().all()


@pytest.mark.parametrize(
    ("term", "same"),
    [
        ("I(factor(k) == '2')", "I(k == 2)"),
        ("I(k != '2')", "I(k != 2)"),
        ("I(k %in% c('1', '2'))", "I(k < 3)"),
        ("I(factor(k) %in% c('1', '2'))", "I(k < 3)"),
        ("scale(x, center=1, scale=FALSE)", "I(x - 1)"),
        ("I(x - min(x.shift(1)))", "I(x - x[:-1].min())"),
    ],
)
def test_values_are_matched_as_in_r(term, same):
    assert_same_fit(full(f"y ~ {term}", DATA), ols(f"y ~ {same}", DATA), names=False)


def test_levels_have_rs_names():
    def names(term):
        return [name.rpartition("[T.")[2][:-1] for name in full(f"y ~ {term}", SMALL).params.index]

    assert names("cut(a, 3)")[1:] == ["(4.33,7.67]", "(7.67,11]"]
    assert names("cut(b, c(0, 5, Inf), right=FALSE, include.lowest=TRUE)")[1:] == ["[5,Inf]"]
    assert names("interaction(has, a > 5)")[1:] == ["1.FALSE", "0.TRUE", "1.TRUE"]


@pytest.mark.parametrize(
    ("start", "terms"),
    [
        ("~ x + z", ["x", "z"]),
        ("log(y) ~ x", ["x"]),
        ("np.log(y) ~ offset(w) + (x - z > 2)", ["x - z > 2"]),
        ("~ I(x - z > 2) + C(a, Treatment('q'))", ["x - z > 2", "relevel(a, 'q')"]),
        ("~ 1", []),
        ("~ .", ["x", "z", "x - z > 2", "relevel(a, 'q')"]),
        (". ~ . - x - relevel(a, 'q')", ["z", "x - z > 2"]),
    ],
)
def test_start_force_and_exclude_take_formulas(start, terms):
    formula = "log(y) ~ x + z + (x - z > 2) + relevel(a, 'q') + offset(w)"
    assert step(formula, DATA, start=start, max_steps=0).selected == terms
    for option, status in (("force", "forced"), ("exclude", "excluded")):
        found = step(formula, DATA, **{option: start}).status
        assert found.index[found == status].tolist() == terms


def test_a_dot_in_a_start_is_the_columns_if_they_are_all_terms():
    assert step("y ~ .^2", DATA[["y", "x", "z"]], start="y ~ .", max_steps=0).selected == ["x", "z"]


@pytest.mark.parametrize(
    ("start", "message"),
    [
        ("z ~ x", "another response"),
        ("log(y) ~ x", "another response"),
        ("yy ~ x", "another response"),
        ("~ x - 1", "has no intercept"),
        ("~ x + offset(z)", "no offset"),
        ("~ x:z", "'x:z' is not a term"),
    ],
)
def test_a_start_must_agree_with_the_formula(start, message):
    with pytest.raises(StepFormulaError, match=f"start: .*{message}"):
        step("y ~ x + z", DATA, start=start)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a > 3 & b < limit", (SMALL.a > 3) & (SMALL.b < 6)),
        ("a > 3 and not (b < 6 or has)", (SMALL.a > 3) & (SMALL.b >= 6) & (SMALL.has == 0)),
        ("!(m > 3)", SMALL.m <= 3),
        ("not m > 3", SMALL.m <= 3),
        ("m > 3 | a > 5", (SMALL.m > 3) | (SMALL.a > 5)),
        ("2 < a <= 7", SMALL.a.between(3, 7)),
        ("a not in (1, 2) and !is.na(m)", ~SMALL.a.isin([1, 2]) & SMALL.m.notna()),
        ("~m.isna()", SMALL.m.notna()),
        ("a %in% 1:3", SMALL.a.between(1, 3)),
        ("m > mean(m)", SMALL.m > SMALL.m.mean()),
    ],
)
def test_conditions_choose_rows(text, expected):
    assert select_rows(text, SMALL, {"limit": 6}).tolist() == expected.tolist()


def test_a_condition_names_its_columns():
    assert condition_columns("b < limit & log(a) > b", {n: n for n in SMALL}, {"limit": 6}) == [
        "b",
        "a",
    ]


@pytest.mark.parametrize("text", ["a", "a + 1", "", "a = 1", "aa > 1", "a > 1, b > 1", "a.no > 1"])
def test_a_bad_condition_names_the_argument(text):
    with pytest.raises(StepFormulaError, match="^subset: "):
        select_rows(text, SMALL, {})


@pytest.mark.filterwarnings("error:predict")
@pytest.mark.parametrize(
    ("term", "ssr"),
    [
        ("I(flag == T)", 93.467667),
        ("ifelse(a > 3, T, F)", 87.717367),
        ('I(flag == "TRUE")', 93.467667),
        ('I(flag %in% c("TRUE"))', 93.467667),
        ("I(a %% -2)", 93.320354),
        ("signif(b * 37, 1)", 43.885880),
        ("paste(g, has)", 90.804667),
        ("paste0(g, m > 5)", 67.965833),
        ("substr(g, 1, 2)", 93.403077),
        ("nchar(g)", 93.416052),
        ('I(toupper(g) == "QQ")', 93.505185),
        ('I(tolower(g) == "rst")', 93.470484),
        ('grepl("^[pr]", g, ignore.case=TRUE)', 93.505185),
        ("rowSums(cbind(a, m))", 38.125759),
        ("rowMeans(cbind(a, m), na.rm=TRUE)", 86.899796),
        ("findInterval(m, c(3, 7))", 42.757832),
        ("I(a - min(a)):b", 85.583775),
        ("log(max(b) + 1 - b):m", 15.433787),
        ('I(ordered(tolower(g)) > "p")', 93.406538),
        ("I(factor(a, ordered=TRUE) >= 5)", 88.995733),
    ],
)
def test_everyday_terms_fit_as_in_r_and_predict_single_rows(term, ssr):
    data = SMALL.assign(g=(["p", "qq", "Rst"] * 14)[:40], flag=SMALL.has == 1)
    result = pickle.loads(pickle.dumps(full(f"y ~ {term}", data)))
    assert result.ssr == pytest.approx(ssr, rel=1e-6)
    alone = [result.predict(data[at : at + 1]).item() for at in range(4)]
    assert_allclose(alone, result.fittedvalues.reindex(range(4)))


@pytest.mark.parametrize("term", ["I(a - a.min())", "I(a / np.max(a))", "I((t - min(t)).dt.days)"])
def test_an_extreme_that_is_not_remembered_gives_a_warning(term):
    data = SMALL.assign(t=pd.to_datetime(SMALL.a, unit="D"))
    with pytest.warns(StepFormulaWarning, match="depends on the other rows"):
        full(f"y ~ {term}", data).predict(data[1:2])


@pytest.mark.parametrize(
    ("formula", "advice"),
    [
        ("Surv(a, has) ~ b + cluster(m)", "cov_type='cluster'"),
        ("Surv(a, has) ~ b + frailty(m)", "no frailties"),
        ("Surv(a, has) ~ tt(b)", "Split the rows"),
        ("Surv(a, has) ~ pspline(b)", "no penalised smooths"),
        ("Surv(t, has) ~ b", r"\.dt\.days"),
        ("y ~ rank(a)", r"x\.rank\(\)"),
    ],
)
def test_what_is_not_available_names_a_remedy(formula, advice):
    with pytest.raises(StepFormulaError, match=advice):
        step(formula, SMALL.assign(t=pd.to_timedelta(SMALL.a, unit="D")))
