"""Reading an estimator's `formula` and `family`, and the `sample_weight` of its `fit`."""

from typing import Any

import numpy as np
from sklearn.utils import validation

from stepformula.core.arrays import Floats
from stepformula.errors import InputError
from stepformula.formula.parse.sides import find_tilde
from stepformula.formula.parse.tokens import FormulaText

# The families whose response can only be classes. A binomial one may also be proportions.
MULTICLASS_FAMILIES = ("multinomial", "ordinal")


def read_right_side(formula: Any) -> str:
    """Return the parameter `formula` as the right side of a formula, without a leading tilde."""
    if formula is None:
        return "."
    # "~ a + b" is allowed, and "y ~ a + b" is not: `find_tilde` gives 0 for the first, and None if
    # there is no tilde.
    if not isinstance(formula, str) or find_tilde(FormulaText("formula", formula).tokens()):
        raise InputError(
            f"formula: expected a right-hand side such as 'a * b + log(c)', not {formula!r}. The "
            "response is the y of fit(X, y)."
        )
    return formula.strip().removeprefix("~")


def family_name(family: Any) -> str:
    """Return the name, in lower case, of a family that is given as text, a class or an object."""
    name = family if isinstance(family, str) else getattr(family, "__name__", type(family).__name__)
    return name.strip().lower()


def allows_classes(family: Any) -> bool:
    """Return whether the parameter `family` is None, or names a model that can predict classes."""
    name = family_name(family).removeprefix("quasi")
    return family is None or name.startswith(("binomial", "firth", *MULTICLASS_FAMILIES))


def read_sample_weight(sample_weight: Any, n_rows: int) -> Floats:
    """Check `sample_weight`, which is an array or one number, and return a weight for each row."""
    weights = validation.check_array(
        np.full(n_rows, sample_weight) if np.isscalar(sample_weight) else sample_weight,
        ensure_2d=False,
        dtype=float,
        input_name="sample_weight",
    )
    if weights.shape != (n_rows,) or weights.min() < 0:
        raise InputError(
            f"sample_weight: expected {n_rows:,} numbers of 0 or more, one for each row."
        )
    if not weights.any():
        raise InputError("sample_weight: every weight is zero, so no row is left to fit.")
    return weights
