"""What should not matter does not, on tables with rare levels, empty cells and gaps.

A seed draws a table, a kind of model, a criterion and a constraint. The search is then repeated
under each change that should make no difference, and has to select the same terms and make the same
predictions. docs/invariance.md lists the exceptions, and each is named where it is allowed for.
"""

from dataclasses import dataclass, field, replace
from functools import partial, reduce

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from stepformula import Stepper, step
from stepformula.sklearn import StepwiseClassifier, StepwiseRegressor
from tests.reference.random_cases import seeds

pytestmark = pytest.mark.filterwarnings("ignore::stepformula.StepFormulaWarning")

NUMBERS, FACTORS = ["x", "z", "u", "v"], ["a", "b", "c"]
MAIN_EFFECTS = [(name,) for name in ("x", "a", "z", "b", "u", "c", "v")]
INTERACTIONS = [("x", "a"), ("a", "b"), ("x", "z"), ("z", "c")]
KINDS = [
    "linear",
    "binomial",
    "poisson",
    "quasipoisson",
    "gamma(log)",
    "negbin",
    "ordinal",
    "multinomial",
    "cox",
]
CLASS_KINDS = ("binomial", "ordinal", "multinomial")
# Wald tests under separation or of a year's products, a bound on such products, and a fit of
# statsmodels that does not converge. Set STEPFORMULA_SEEDS to try many more.
DELICATE_SEEDS = (196, 209, 232, 595, 634)


@dataclass(frozen=True)
class Search:
    """A selection and the rows to predict. Terms are tuples of columns, however those are coded."""

    kind: str
    data: pd.DataFrame
    new: pd.DataFrame
    terms: list
    options: dict
    contrasts: dict = field(default_factory=dict)

    def spelled(self, term):
        coded = {name: f"C({name}, {contrast})" for name, contrast in self.contrasts.items()}
        return ":".join(coded.get(name, name) for name in term)

    @property
    def right(self):
        return " + ".join(map(self.spelled, self.terms))

    @property
    def formula(self):
        return f"{'Surv(y, dead)' if self.kind == 'cox' else 'y'} ~ {self.right}"

    @property
    def arguments(self):
        """The options, with the terms that they name spelled as in the formula."""
        options = {"family": None if self.kind == "linear" else self.kind} | self.options
        for name in ("together", "alternatives"):
            if name in options:
                options[name] = [[self.spelled([column]) for column in options[name]]]
        if "force" in options:
            options["force"] = self.spelled([options["force"]])
        return options

    def run(self):
        return step(self.formula, self.data, **self.arguments)

    def selected(self, result):
        return [term for term in self.terms if self.spelled(term) in result.selected]

    def edited(self, edit):
        """The same search, with one edit of both the data and the new rows."""
        return replace(self, data=edit(self.data), new=edit(self.new))


def predictors(rng, rows):
    """Level 'o' of `a` is rare and is all that has 'j' of `c`, and a cell of a:b is empty."""
    table = pd.DataFrame(rng.normal(size=(rows, 4)), columns=NUMBERS)
    table["v"] += 2 * table.u
    table = (table * 64).round() / 64  # so that a shift loses no digits
    table["a"] = rng.choice([*"pqrs"], rows, p=[0.4, 0.3, 0.25, 0.05])
    table["b"] = rng.choice([*"efg"], rows)
    table["c"] = rng.choice([*"klm"], rows, p=[0.1, 0.5, 0.4])
    table.loc[(table.a == "q") & (table.b == "g"), "b"] = "f"
    table.loc[: rng.integers(3), ["a", "c"]] = "o", "j"
    return table


def response(rng, kind, table):
    """Columns of a response that depends on x, a, b, u and two interactions."""
    sizes = rng.choice([0, 0.4, 0.8], 6)
    a, b = table.a.map(ord) % 3 - 1, table.b.map(ord) % 3 - 1
    eta = sizes @ np.array([table.x, a, b, table.u, table.x * a, a * b]) / 1.5
    latent = 2 * eta + rng.logistic(size=len(table))
    if kind == "linear":
        return {"y": latent}
    if kind == "binomial":
        return {"y": np.where(latent > 0, "Yes", "no")}
    if kind == "multinomial":
        return {"y": np.array(["Low", "mid", "high"])[np.digitize(latent, [-1, 1])]}
    if kind == "ordinal":
        codes = np.digitize(latent, [-1, 1])
        return {"y": pd.Categorical.from_codes(codes, ["low", "mid", "high"], ordered=True)}
    if kind == "cox":
        times = rng.exponential(np.exp(-eta)).round(1) + 0.1
        return {"y": times, "dead": rng.random(len(table)) < 0.8}
    mean = np.exp(1 + eta) * (1 if kind == "poisson" else rng.gamma(4, 1 / 4, len(table)))
    return {"y": mean if kind == "gamma(log)" else rng.poisson(mean)}


def criterion(rng, kind):
    rules = [{"criterion": name} for name in ("aic", "aicc", "bic", "ebic", "p")]
    robust = {"criterion": "p", "p_enter": 0.1, "cov_type": "HC0", "weights": "w"}
    rules += [robust, robust]
    if kind == "linear":
        rules += [{"criterion": name} for name in ("cp", "adjr2", "f")]
    else:
        rules += [{"test": "score"}, {"test": "wald"}]
    direction = str(rng.choice(["both", "forward", "backward"]))
    rule = rules[rng.integers(len(rules))]
    if direction == "backward":
        rule = {name: value for name, value in rule.items() if name != "p_enter"}
    return rule | {"direction": direction}


def constraint(rng):
    choices = [
        {},
        {"signs": {"u": "+", "v": "+"}},
        {"max_vif": 4},
        {"tolerance": 0.25},
        {"together": ["b", "u"]},
        {"alternatives": ["u", "v"]},
        {"max_terms": 3},
        {"force": "a"},
    ]
    return choices[rng.integers(len(choices))]


def draw(seed):
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    data, new = predictors(rng, int(rng.integers(90, 160))), predictors(rng, 24)
    data = data.assign(**response(rng, kind, data), w=rng.uniform(0.5, 2, len(data)))
    for table in (data, new):
        for name in ("z", "b"):
            table.loc[rng.choice(table.index[3:], 2), name] = None
    # An empty cell, two rows that break the collinearity of `a` and `c`, and an unseen level.
    new.loc[20:, ["a", "b", "c"]] = [[*"qgl"], [*"oel"], [*"pej"], ["t", "f", "m"]]
    options = criterion(rng, kind) | constraint(rng)
    # Exception: a product's variance inflation depends on the zero and coding of its parts.
    limited = "max_vif" in options or "tolerance" in options
    crossed = [term for term in INTERACTIONS if rng.random() < 0.5 and not limited]
    return Search(kind, data, new, MAIN_EFFECTS + crossed, options)


def other_zeros(search, rng):
    shifts = dict(zip(NUMBERS, rng.choice([-300, 10, 2000], len(NUMBERS))))
    return search.edited(lambda table: table.assign(**{n: table[n] + shifts[n] for n in shifts}))


def other_units(search, rng):
    units = dict(zip(NUMBERS, 10.0 ** rng.choice([-6, -2, 3, 7], len(NUMBERS))))
    return search.edited(lambda table: table.assign(**{n: table[n] * units[n] for n in units}))


def other_reference_levels(search, rng):
    complete = search.data.dropna()
    contrasts = {name: f"Treatment('{rng.choice(complete[name].unique())}')" for name in FACTORS}
    return replace(search, contrasts=contrasts)


def other_contrasts(search, rng):
    return replace(search, contrasts=dict(zip(FACTORS, rng.choice(["Sum", "Helmert", "Poly"], 3))))


def other_unit_of_weights(search, rng):
    if "weights" not in search.options:  # which only the robust tests have
        return None
    return replace(search, data=search.data.assign(w=search.data.w * rng.choice([1e-9, 1e3, 1e9])))


def other_order_of_rows(search, rng):
    return replace(search, data=search.data.sample(frac=1, random_state=rng))


def bytes_for_text(search, rng):
    encoded = {name: search.data[name].map(str.encode, na_action="ignore") for name in FACTORS}
    return replace(search, data=search.data.assign(**encoded))


CHANGES = [
    other_zeros,
    other_units,
    other_reference_levels,
    other_contrasts,
    other_unit_of_weights,
    other_order_of_rows,
    bytes_for_text,
]


def by_stepper(search):
    stepper = Stepper(search.formula, search.data, **search.arguments)
    list(stepper)
    return stepper.result()


def by_estimator(search):
    if search.kind == "cox":  # no estimator predicts survival
        return None
    options = search.arguments
    weights = search.data[options.pop("weights")] if "weights" in options else None
    kind = StepwiseClassifier if search.kind in CLASS_KINDS else StepwiseRegressor
    estimator = kind(search.right, missing="drop", **options)
    return estimator.fit(search.data[NUMBERS + FACTORS], search.data.y, weights).result_


def by_fitted_model(search, expected):
    """From statsmodels' fit of the first model, on the rows that the search uses."""
    options, rows = search.arguments, search.data.dropna()
    if search.kind not in ("linear", "poisson", "quasipoisson", "gamma(log)"):
        return None
    formula = search.formula if options["direction"] == "backward" else "y ~ 1"
    if formula != "y ~ 1" and expected.history.df_resid[0] != len(rows) - rank(search):
        return None  # a constraint has changed the first model
    weights = rows[options.pop("weights")] if "weights" in options else np.ones(len(rows))
    del options["family"]
    # A search from a formula has t tests for these two kinds, and a fit brings its own choice.
    if search.kind == "linear":
        fit = smf.wls(formula, rows, weights=weights).fit(use_t=True)
    else:
        gamma = sm.families.Gamma(sm.families.links.Log())
        family = gamma if search.kind == "gamma(log)" else sm.families.Poisson()
        model = smf.glm(formula, rows, family=family, var_weights=weights)
        fit = model.fit(scale="X2", use_t=True) if search.kind == "quasipoisson" else model.fit()
    return step(fit, scope=f"~ {search.right}", **options)


def indicator_columns(search, terms):
    """For the complete rows of the data and then the new rows: a column for every cell."""
    both = pd.concat([search.data.dropna(), search.new], ignore_index=True)
    parts = {name: pd.get_dummies(both[[name]]).to_numpy(float) for name in NUMBERS + FACTORS}

    def crossed(left, right):
        return (left[:, :, None] * right[:, None, :]).reshape(len(both), -1)

    columns = [reduce(crossed, (parts[name] for name in term)) for term in terms]
    matrix = np.nan_to_num(np.column_stack([np.ones(len(both)), *columns]))
    return np.split(matrix, [len(both) - len(search.new)])


def rank(search):
    return np.linalg.matrix_rank(indicator_columns(search, search.terms)[0])


def determined(search, terms):
    """Whether each new row is a combination of the fitted rows."""
    fitted, new = indicator_columns(search, terms)
    return np.abs(new - new @ np.linalg.pinv(fitted, 1e-10) @ fitted).max(axis=1) < 1e-8


def predictions(result, rows, kind):
    if kind == "cox":
        return result.predict_survival(rows, [0.5, 2], unseen="average").to_numpy()
    return result.predict(rows, unseen="average").to_numpy()


class Answer:
    """The result of the search as it was drawn, which every changed search must reproduce."""

    def __init__(self, search):
        self.result = search.run()
        self.selected = search.selected(self.result)
        # Exception: a separated model has no finite coefficients, and determines its own rows only.
        self.is_separated = search.kind != "linear" and not self.result.converged
        rows = search.data.dropna() if self.is_separated else search.new
        self.predictions = predictions(self.result, rows, search.kind)

    def assert_reproduced(self, search, found, compared=slice(None)):
        """`found` is the result of `search`, and must predict the `compared` new rows alike."""
        assert search.selected(found) == self.selected
        if self.is_separated:
            ours = predictions(found, search.data.dropna().sort_index(), search.kind)
            assert_allclose(ours, self.predictions, 1e-3, 1e-3)
        else:
            ours = predictions(found, search.new, search.kind)
            assert_allclose(ours[compared], self.predictions[compared], 1e-5, 1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:::statsmodels", "ignore:The design matrix is rank-deficient")
@pytest.mark.parametrize("seed", sorted({*seeds(18), *DELICATE_SEEDS}))
def test_what_should_not_matter_does_not(seed):
    search = draw(seed)
    rng = np.random.default_rng(seed)
    answer = Answer(search)
    for change in CHANGES:
        if (changed := change(search, rng)) is not None:
            print(change.__name__, changed.formula, changed.arguments)
            compared = slice(None)
            # Exception: which column is left out of an aliased set depends on the reference level.
            if change is other_reference_levels and "not estimable" in str(answer.result.summary()):
                compared = determined(search, answer.selected)
            answer.assert_reproduced(changed, changed.run(), compared)

    for enter in (by_stepper, by_estimator, partial(by_fitted_model, expected=answer.result)):
        print(enter)
        if (found := enter(search)) is not None:
            answer.assert_reproduced(search, found)
