"""Repeating a search on parts of its rows: out-of-sample error, optimism, and stability."""

from stepformula.resampling.bootstrap.stability import stability
from stepformula.resampling.bootstrap.validate import validate
from stepformula.resampling.bootstrap.validation_results import ValidationResults
from stepformula.resampling.cross_validation.cross_validate import cross_validate
from stepformula.resampling.results import CrossValidationResults, StabilityResults

__all__ = [
    "CrossValidationResults",
    "StabilityResults",
    "ValidationResults",
    "cross_validate",
    "stability",
    "validate",
]
