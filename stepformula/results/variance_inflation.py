"""A fit's variance inflation factors, as a table."""

import pandas as pd

from stepformula.models.fits.model_fit import ModelFit
from stepformula.search.variance_inflation import TermInflation


def variance_inflation(fit: ModelFit) -> pd.Series:
    """Each term's factor; infinite for one that shares a direction with the others."""
    factors = TermInflation(fit.sample).factors(fit.terms)
    labels = pd.Index([fit.sample.term_columns.labels[term] for term in fit.terms], name="term")
    return pd.Series([factors[term] for term in fit.terms], labels, float, "vif")
