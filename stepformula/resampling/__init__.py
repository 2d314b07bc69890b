"""Repeating a search on other samples of its rows, to see how far its result can be trusted.

`cross_validation/` estimates the error on new rows, and chooses a step by that error. `bootstrap/`
measures the stability of a selection and the optimism of its fit. The modules here serve those two.
"""

from stepformula.resampling.bootstrap.stability import stability
from stepformula.resampling.bootstrap.stability_results import StabilityResults
from stepformula.resampling.bootstrap.validate import validate
from stepformula.resampling.bootstrap.validation_results import ValidationResults
from stepformula.resampling.cross_validation.cross_validate import cross_validate
from stepformula.resampling.cross_validation.cross_validation_results import CrossValidationResults

__all__ = [
    "CrossValidationResults",
    "StabilityResults",
    "ValidationResults",
    "cross_validate",
    "stability",
    "validate",
]
