"""Repeating a search on parts of its rows: out-of-sample error, optimism, and stability."""

from stepformula.resampling.bootstrap import stability
from stepformula.resampling.optimism import validate
from stepformula.resampling.optimism_results import ValidationResults
from stepformula.resampling.results import CrossValidationResults, StabilityResults
from stepformula.resampling.validation import cross_validate

__all__ = [
    "CrossValidationResults",
    "StabilityResults",
    "ValidationResults",
    "cross_validate",
    "stability",
    "validate",
]
