"""Generated tables with missing values, and statsmodels' fit of every kind of model."""

import warnings

import numpy as np
import pandas as pd
import statsmodels.api as sm
from statsmodels.miscmodels.ordinal_model import OrderedModel

# By kind of model: the response, and the family.
KINDS = {
    "linear": ("y", None),
    "logistic": ("event", "binomial"),
    "poisson": ("count", "poisson"),
    "quasi": ("count", "quasipoisson"),
    "gamma": ("amount", "gamma(log)"),
    "negbin": ("count", "negbin"),
    "ordinal": ("grade", "ordinal"),
    "multinomial": ("grade", "multinomial"),
    "cox": ("Surv(time, event)", None),
}


def complete(rows=300, seed=0):
    """A table with a response of each kind. x, z and g have effects, and u has none."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(rows, 3)) + np.array([5, 0, 0]), columns=[*"xzu"])
    data["g"] = rng.choice([*"abc"], rows)
    eta = 0.6 * (data.x - 5) - 0.5 * data.z + 0.8 * (data.g == "c")
    return data.assign(
        y=eta + rng.normal(size=rows),
        event=(eta + rng.logistic(size=rows) > 0).astype(int),
        count=rng.poisson(np.exp(eta / 2) * rng.gamma(2, 1, rows)),
        amount=rng.gamma(4, np.exp(eta / 3)),
        grade=np.digitize(eta + rng.logistic(size=rows), [-0.7, 0.8]),
        time=rng.exponential(np.exp(-eta)),
        w=rng.uniform(0.5, 2, rows),
        n=rng.integers(1, 4, rows),
        firm=rng.integers(0, 30, rows),
    )


def incomplete(rows=300, seed=0, columns="xgu", share=0.15):
    """The same table, with values missing completely at random."""
    data = complete(rows, seed)
    rng = np.random.default_rng(seed + 1)
    return data.assign(**{name: data[name].mask(rng.random(rows) < share) for name in columns})


def imputed(m=4, **options):
    """Completed copies of `incomplete`, with each missing value drawn from its column."""
    data = incomplete(**options)
    rng = np.random.default_rng(9)
    tables = [data.copy() for _ in range(m)]
    for table in tables:
        for name in data.columns[data.isna().any()]:
            is_missing = data[name].isna()
            table.loc[is_missing, name] = rng.choice(data[name].dropna().tolist(), is_missing.sum())
    return tables


def fit_with_statsmodels(kind, data, columns):
    """The slopes of `columns`, their covariance, the complete-data df and the log-likelihood.

    A multinomial model's slopes are by column, and then by equation.
    """
    columns = np.asarray(columns, float)
    n, k = columns.shape
    with_constant = np.column_stack([columns, np.ones(n)])
    response = data.get(KINDS[kind][0])
    families = {
        "logistic": sm.families.Binomial(),
        "poisson": sm.families.Poisson(),
        "quasi": sm.families.Poisson(),
        "gamma": sm.families.Gamma(sm.families.links.Log()),
    }
    df = n - k - 1
    slopes = np.arange(k)
    with warnings.catch_warnings(action="ignore"):
        if kind == "linear":
            fit = sm.OLS(response, with_constant).fit()
        elif kind in families:
            model = sm.GLM(response, with_constant, families[kind])
            fit = model.fit(tol=1e-13, scale="X2" if kind == "quasi" else None)
        elif kind == "negbin":  # as in R, the standard errors are for a known theta
            alpha = sm.NegativeBinomial(response, with_constant).fit(disp=0, maxiter=500, gtol=1e-9)
            family = sm.families.NegativeBinomial(alpha=alpha.params.iloc[-1])
            fit = sm.GLM(response, with_constant, family).fit(tol=1e-13)
        elif kind == "ordinal":
            fit = OrderedModel(response, columns, distr="logit").fit(method="newton", disp=0)
            df = n - k - 2
        elif kind == "multinomial":
            fit = sm.MNLogit(response.to_numpy(), with_constant).fit(disp=0)
            slopes = (slopes[:, None] + [0, k + 1]).ravel()
            df = n - 2 * (k + 1)
        else:
            fit = sm.PHReg(data.time, columns, data.event, ties="efron").fit()
            df = data.event.sum() - k
        params = np.asarray(fit.params).ravel("F")
        covariance = np.asarray(fit.cov_params())
    return params[slopes], covariance[np.ix_(slopes, slopes)], df, fit.llf
