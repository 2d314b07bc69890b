"""A fitted model's coefficients by feature, as scikit-learn's linear models have them.

scikit-learn's tools take `coef_` to have an entry for each column of X, such that the linear
predictor is ``X @ coef_.T + intercept_``. That holds only if the selected terms are plain columns.
"""

import numpy as np

from stepformula.core.arrays import Floats
from stepformula.errors import UnavailableError
from stepformula.models.fits.model_fit import ModelFit


def slopes_by_feature(fit: ModelFit, feature_names: list[str]) -> Floats:
    """Return the slopes with shape (n_equations, n_features), and 0 for an unselected feature."""
    formula = fit.sample.design.formula
    coefficients = np.atleast_2d(fit.coefficients)
    position_of_feature = {name: position for position, name in enumerate(feature_names)}
    slopes = np.zeros((len(coefficients), len(feature_names)))

    # Every subterm before an error has one column, so the subterms number the columns.
    for column, subterm in enumerate(fit.subterms):
        if subterm.term is None:  # the intercept
            continue
        (index, contrast), *other_variables = subterm.product
        variable = formula.variables[index]
        is_one_number = contrast is None and len(subterm.names) == 1
        if other_variables or variable.is_expression or not is_one_number:
            raise UnavailableError(
                f"coef_ has one number for each column of X, but the selected term "
                f"{formula.labels[subterm.term]!r} is not a plain numeric column. Use "
                "result_.params, which names every coefficient."
            )
        slopes[:, position_of_feature[variable.columns[0]]] = coefficients[:, column]
    return slopes


def intercepts(fit: ModelFit) -> Floats:
    """Return each equation's intercept. An ordinal model's are minus its cutpoints."""
    if fit.model.response_type == "ordinal":
        return -fit.estimates[len(fit.column_names) - 1 :]
    coefficients = np.atleast_2d(fit.coefficients)
    has_intercept = fit.sample.design.formula.intercept
    return coefficients[:, 0].copy() if has_intercept else np.zeros(len(coefficients))
