"""Subset selection: every legal subset of a formula's terms, the best ones, and their average.

A subset is *legal* if it has the forced terms, and obeys hierarchy and the user's other
constraints on which terms go together.

In reading order:

entry_points        `all_subsets` and `best_subsets`, which check their arguments and run a method
methods             the choice between the two searches, behind one interface
space               the terms and columns to choose from
term_constraints    which sets of terms are legal
penalties           a criterion in the form that each search ranks models by
least_squares/      the fast search, for least squares with no constraint but hierarchy
general/            the search for any likelihood and any constraints
deletion_bound      a bound that both searches use
clock               progress and the time limit
model_list          the models that were found, as arrays
results             `SubsetResults`
averaging/          `AveragedResults`
mallows             `rsquared_cp`, for models that were fitted elsewhere
"""

from stepformula.subsets.averaging.results import AveragedResults
from stepformula.subsets.entry_points import all_subsets, best_subsets
from stepformula.subsets.mallows import rsquared_cp
from stepformula.subsets.results import SubsetResults

__all__ = ["AveragedResults", "SubsetResults", "all_subsets", "best_subsets", "rsquared_cp"]
