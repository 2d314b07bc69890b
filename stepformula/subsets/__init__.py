"""Every subset of a formula's terms, the best subsets, and averages over them."""

from stepformula.subsets.averaging.results import AveragedResults
from stepformula.subsets.mallows import rsquared_cp
from stepformula.subsets.results import SubsetResults
from stepformula.subsets.searches import all_subsets, best_subsets

__all__ = ["AveragedResults", "SubsetResults", "all_subsets", "best_subsets", "rsquared_cp"]
