"""Models of every kind, each beside a fresh statsmodels fit of a formula written out by hand."""

from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf

from stepformula import StepResults, step


def sample(rows=90, seed=0):
    generator = np.random.default_rng(seed)
    data = pd.DataFrame(generator.normal(size=(rows, 3)), columns=["x", "z", "u"])
    data["a"] = generator.choice(["p", "q", "r"], rows)
    data["b"] = generator.choice(["k", "l"], rows)
    data["t"] = generator.uniform(1, 3, rows)
    data["w"] = generator.uniform(0.5, 2, rows)
    data["n"] = generator.integers(1, 5, rows)
    signal = 0.7 * data.x - 0.4 * data.z + 0.6 * (data.a == "q")
    data["y"] = 3 + signal + generator.normal(size=rows)
    data["hit"] = (signal + generator.logistic(size=rows) > 0).astype(int)
    data["share"] = generator.binomial(data.n, 1 / (1 + np.exp(-signal))) / data.n
    data["events"] = generator.poisson(data.t * np.exp(signal / 2))
    data["size"] = generator.gamma(5, np.exp(signal / 3))
    data.index = pd.Index([f"row {i}" for i in range(rows)], name="id")
    return data


def with_empty_cell():
    data = sample()
    return data[(data.a != "r") | (data.b != "l")]


def whole(formula, data, **options):
    """The result for the formula's largest model."""
    return step(formula, data, start="full", max_steps=0, **options)


class Case(NamedTuple):
    formula: str
    plain: str | None = None  # as statsmodels needs it, if that differs
    weights: str | None = None
    counts: str | None = None
    family: object = None
    offset: bool = False  # log(t)


LINEAR = {
    "numeric": Case("y ~ x + z"),
    "crossed": Case("y ~ x * a + a * b + z"),
    "nested": Case("y ~ a + a:b + a:x"),
    "contrasts": Case("y ~ C(a, Sum) * C(b, Sum) + x"),
    "transforms": Case(
        "log(size) ~ bs(x, df=4) + center(z)", "np.log(size) ~ bs(x, df=4) + center(z)"
    ),
    "no intercept": Case("y ~ 0 + x + z"),
    "implicit constant": Case("y ~ 0 + a + b + x"),
    "weights": Case("y ~ x * a + z", weights="w"),
    "weights, no intercept": Case("y ~ 0 + x + z", weights="w"),
    "counts": Case("y ~ x + a", counts="n"),
    "both weights": Case("y ~ x + a * b", weights="w", counts="n"),
    "offset": Case("y ~ x + a + offset(log(t))", "I(y - np.log(t)) ~ x + a", offset=True),
}
GENERALISED = {
    "logistic": Case("hit ~ x * a + z", family=sm.families.Binomial()),
    "probit": Case("hit ~ 0 + a + x", family=sm.families.Binomial(sm.families.links.Probit())),
    "trials": Case("share ~ x + a", weights="n", family=sm.families.Binomial()),
    "rates": Case(
        "events ~ x + a + offset(log(t))", "events ~ x + a", None, "n", sm.families.Poisson(), True
    ),
    "gamma": Case(
        "size ~ x + a * b", weights="w", family=sm.families.Gamma(sm.families.links.Log())
    ),
}
CASES = LINEAR | GENERALISED


def refit(case, formula=None, data=None):
    formula, data = formula or case.plain or case.formula, sample() if data is None else data
    if case.family is not None:
        return smf.glm(
            formula,
            data,
            family=case.family,
            offset=np.log(data.t) if case.offset else None,
            var_weights=data[case.weights].to_numpy() if case.weights else None,
            freq_weights=data[case.counts].to_numpy() if case.counts else None,
        ).fit(tol=1e-13, tol_criterion="params")
    if case.counts:
        data = data.loc[data.index.repeat(data[case.counts])]
    model = (
        smf.wls(formula, data, weights=data[case.weights])
        if case.weights
        else smf.ols(formula, data)
    )
    fit = model.fit(method="qr")
    fit._results.effects = model.effects  # without which anova_lm's type 1 ignores the weights
    return fit


@cache
def pair(name):
    """Our result and statsmodels'."""
    case = CASES[name]
    options = {"weights": case.weights, "freq_weights": case.counts, "family": case.family}
    return whole(case.formula, sample(), **options), refit(case)


def same(ours, theirs, tolerance=1e-7):
    """In values, and in labels where the expected figures have them."""
    np.testing.assert_allclose(
        np.asarray(ours, float), np.asarray(theirs, float), tolerance, tolerance * 1e-3
    )
    for axis, expected in enumerate(getattr(theirs, "axes", [])):
        assert ours.axes[axis].tolist() == expected.tolist()


def without_rows(result):
    """As if the search had run on chunks."""
    rowless = replace(result._problem.sample, rows=None, source="chunks")
    problem = replace(result._problem, sample=rowless)
    return StepResults(problem, result._path)
