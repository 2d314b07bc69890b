"""Variance inflation factors, generalised to terms of several columns (Fox and Monette 1992).

With R the correlation matrix of the model's columns, a term's factor is
det(R[term]) det(R[others]) / det(R), which equals det(R[term]) det(inv(R)[term]). For one column
that is the usual 1 / (1 - R²). It does not depend on how the term is coded.
"""

import numpy as np
import pandas as pd

from stepformula.core.arrays import Floats, invert_triangle, triangle
from stepformula.models.coded import CodedModel
from stepformula.models.fit import ModelFit


def variance_inflation(fit: ModelFit) -> pd.Series:
    """Each term's factor; infinite for one that shares a direction with the others."""
    coded, factors = CodedModel(fit), {}
    engine = coded.sample.least_squares(np.arange(1, coded.width))
    if len(engine.basis) == coded.width - 1:
        upper = triangle(coded.sample.standardised.matrix(slice(1, -1)))
        inverse = invert_triangle(upper)
        for term, columns in coded.columns.items():
            factors[term] = _volume(upper[:, columns - 1]) + _volume(inverse[columns - 1].T)
    else:
        for term, columns in coded.columns.items():
            rest = np.setdiff1d(np.arange(1, coded.width), columns)
            own, others = (coded.sample.least_squares(part).basis for part in (columns, rest))
            factors[term] = np.inf
            if len(own) + len(others) == len(engine.basis):
                parts = (np.array(part, np.intp) for part in (own, others, own + others))
                sizes = [_volume(coded.sample.standardised.matrix(part)) for part in parts]
                factors[term] = sizes[0] + sizes[1] - sizes[2]
    labels = pd.Index([fit.sample.scope.labels[term] for term in fit.terms], name="term")
    return pd.Series(np.exp([factors[term] for term in fit.terms]), labels, float, "vif")


def _volume(columns: Floats) -> float:
    """The logarithm of the determinant of the columns' cross-products."""
    return float(np.log(triangle(columns).diagonal() ** 2).sum())
