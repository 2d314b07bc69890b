"""Stepwise and best-subset model selection from a formula and a DataFrame."""

from stepformula import datasets
from stepformula.data.imputations.imputations import Imputations
from stepformula.data.moments.moments import Moments
from stepformula.errors import StepFormulaError, StepFormulaWarning
from stepformula.resampling import (
    CrossValidationResults,
    StabilityResults,
    ValidationResults,
    cross_validate,
    stability,
    validate,
)
from stepformula.results.report.results import Report
from stepformula.results.step_results import StepResults
from stepformula.selection import step
from stepformula.stepper import Move, Stepper
from stepformula.subsets import (
    AveragedResults,
    SubsetResults,
    all_subsets,
    best_subsets,
    rsquared_cp,
)
from stepformula.trace import Event
from stepformula.version import RELEASE

__version__ = RELEASE

__all__ = [
    "AveragedResults",
    "CrossValidationResults",
    "Event",
    "Imputations",
    "Moments",
    "Move",
    "Report",
    "StabilityResults",
    "StepFormulaError",
    "StepFormulaWarning",
    "StepResults",
    "Stepper",
    "SubsetResults",
    "ValidationResults",
    "all_subsets",
    "best_subsets",
    "cross_validate",
    "datasets",
    "rsquared_cp",
    "stability",
    "step",
    "validate",
]
