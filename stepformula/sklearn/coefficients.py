"""A fitted model's coefficients by feature, as scikit-learn's linear models have them.

scikit-learn's tools take `coef_` to have an entry for each column of X, such that the linear
predictor is ``X @ coef_.T + intercept_``. That holds only if the selected terms are plain columns.
"""

from typing import NoReturn

import numpy as np

from stepformula.core.arrays import Floats
from stepformula.errors import UnavailableError
from stepformula.formula.design.design import Design, Subterm
from stepformula.formula.writing import write_random_term
from stepformula.models.fits.model_fit import ModelFit


def slopes_by_feature(fit: ModelFit, feature_names: list[str]) -> Floats:
    """Return the slopes with shape (n_equations, n_features), and 0 for an unselected feature.

    The slope of a boolean column is the effect of True, and that of an offset is 1.
    """
    formula = fit.sample.design.formula
    for subterm in fit.subterms:
        if subterm.term is not None and not _is_plain_column(fit.sample.design, subterm):
            _refuse(f"the selected term {formula.labels[subterm.term]!r}")
    if random_terms := fit.sample.random_terms:
        _refuse(f"the random term {write_random_term(formula, random_terms[0])!r}")
    for offset in formula.offsets:
        if formula.variables[offset].is_expression:
            _refuse(f"the offset {formula.variables[offset].label!r}")

    coefficients = np.atleast_2d(fit.coefficients)  # with one column for each subterm
    position_of_feature = {name: position for position, name in enumerate(feature_names)}
    slopes = np.zeros((len(coefficients), len(feature_names)))
    for subterm, subterm_slopes in zip(fit.subterms, coefficients.T):
        for variable, _ in subterm.product:  # the intercept has none
            slopes[:, position_of_feature[formula.variables[variable].columns[0]]] = subterm_slopes
    for offset in formula.offsets:
        slopes[:, position_of_feature[formula.variables[offset].columns[0]]] += 1
    return slopes


def _is_plain_column(design: Design, subterm: Subterm) -> bool:
    """Return whether a subterm is one column of X as it stands, of numbers or of booleans."""
    if len(subterm.product) != 1 or len(subterm.names) != 1:
        return False
    ((variable, contrast),) = subterm.product
    is_numeric = contrast is None or design.codings[variable].reduced_suffixes == ["[T.True]"]
    return is_numeric and not design.formula.variables[variable].is_expression


def _refuse(subject: str) -> NoReturn:
    """Raise the error for a part of the model that is not one column of X."""
    raise UnavailableError(
        f"coef_ has one number for each column of X, but {subject} is not a plain numeric column. "
        "Use result_.params, which names every coefficient."
    )


def intercepts(fit: ModelFit) -> Floats:
    """Return each equation's intercept. An ordinal model's are minus its cutpoints."""
    if fit.model.response_type == "ordinal":
        return -fit.estimates[len(fit.column_names) - 1 :]
    coefficients = np.atleast_2d(fit.coefficients)
    has_intercept = fit.sample.design.formula.intercept
    return coefficients[:, 0].copy() if has_intercept else np.zeros(len(coefficients))
