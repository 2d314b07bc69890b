"""What `step(fit)` carries over from the fitted model, and the error for what it cannot.

`from_statsmodels` and `from_step_results` each describe a fit as `CarriedSettings`, and
`from_fitted_model` joins those with the user's own arguments.
"""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from stepformula.calls.scope_option import FormulaParts
from stepformula.errors import InputError


@dataclass(frozen=True)
class CarriedSettings:
    """The arguments with which a search would fit a given model again.

    Attributes
    ----------
    formula_parts
        The model's formula, with its offsets and strata.
    frame
        The model's table, including any rows that the fit left out.
    namespace
        The user's functions and variables that the formula refers to, by name.
    options
        Values for fields of `Options`, such as the family, the weights and the rows used.
    """

    formula_parts: FormulaParts
    frame: pd.DataFrame
    namespace: dict[str, Any]
    options: dict[str, Any]


def cannot_carry_error(what: str, remedy: str = "Pass a formula and data instead.") -> InputError:
    """Return the error for a part of a fitted model, named by `what`, that a search cannot have."""
    return InputError(f"formula: {what} cannot be carried over from the fitted model. {remedy}")
