"""The data of these tests, and Firth's method by brute force with scipy."""

from pathlib import Path

import numpy as np
import pandas as pd
import patsy
from scipy import linalg, optimize, special, stats

from stepformula import step

HERE = Path(__file__).parent


def load(name="sparse"):
    """A table from r_brglm2.R. In "sparse", level s has no events and x + z splits `split`."""
    return pd.read_csv(HERE / f"{name}.csv")


def search(formula, data=None, **options):
    return step(formula, load() if data is None else data, family="firth", **options)


def fit_all(formula, data=None, **options):
    return search(formula, data, start="full", max_steps=0, **options)


def penalised_llf(eta, columns, response):
    weights = special.expit(eta) * special.expit(-eta)
    llf = response @ special.log_expit(eta) + (1 - response) @ special.log_expit(-eta)
    return llf + np.linalg.slogdet(columns.T * weights @ columns)[1] / 2


def brute_maximum(columns, response, free, offset=0.0):
    """The maximum over eta = offset + free @ g, under the penalty of `columns`."""
    basis = linalg.orth(free) if free.size else free

    def loss(coefficients):
        return -penalised_llf(offset + basis @ coefficients, columns, response)

    start = np.zeros(basis.shape[1])
    return -optimize.minimize(loss, start, jac="3-point").fun if len(start) else -loss(start)


def brute_test(larger, smaller, data):
    """The statistic, df and p-value of one formula against another."""
    response, columns = map(np.asarray, patsy.dmatrices(larger, data))
    columns = linalg.orth(columns)
    free = np.asarray(patsy.dmatrices(smaller, data)[1])
    whole = brute_maximum(columns, response[:, 0], columns)
    statistic = 2 * (whole - brute_maximum(columns, response[:, 0], free))
    df = columns.shape[1] - (np.linalg.matrix_rank(free) if free.size else 0)
    return statistic, df, stats.chi2.sf(statistic, df)


def brute_profile(formula, data, name, value):
    """The statistic for one coefficient having this value."""
    response, columns = patsy.dmatrices(formula, data, return_type="dataframe")
    arguments = columns.to_numpy(), response.to_numpy()[:, 0]
    others = columns.drop(columns=name).to_numpy()
    restricted = brute_maximum(*arguments, others, value * columns[name].to_numpy())
    return 2 * (brute_maximum(*arguments, columns.to_numpy()) - restricted)
