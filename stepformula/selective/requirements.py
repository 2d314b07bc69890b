"""Refuse the searches and the fits that selective inference does not cover.

Selective inference gives p-values that allow for a stepwise search. It follows the same search for
other values of the response, so it must know of everything that could have affected the selection.
"""

import numpy as np

from stepformula.core.arrays import column_norms
from stepformula.errors import InputError, quote_items
from stepformula.models.fits.linear_fit import LinearFit
from stepformula.options import READING_AND_DISPLAY_OPTIONS
from stepformula.search.path import ChosenStep, Path
from stepformula.search.problem import Problem

# The options and criteria that the retraced search allows for. Any other is refused, so that a new
# option is never silently ignored.
_SUPPORTED_OPTIONS = (
    READING_AND_DISPLAY_OPTIONS
    | {"direction", "criterion", "k", "f_enter", "f_remove", "p_enter", "p_remove"}
    | {"force", "exclude", "start", "hierarchy", "max_terms", "max_steps", "scale"}
    | {"tolerance", "max_vif"}
    | {"test"}  # every test of a linear model is the F test
)
_SUPPORTED_CRITERIA = ("aic", "aicc", "bic", "cp", "adjr2", "f", "p")

# A column whose weight in the null space of the design is below this is taken to have none.
_MIN_NULL_SPACE_WEIGHT = 1e-6


def why_unsupported(
    problem: Problem, path: Path, choice: ChosenStep | None, caller: str = "selective_inference"
) -> str | None:
    """Return a message that says why this search is not covered, or None if it is covered.

    `problem` has the kind of model and the names of the options that the user gave, and `path` has
    the search's steps. `choice` is not None if `choose=` or `validation=` picked one of those
    steps. `caller` is the public method that the message names.
    """
    if problem.model.has_random_terms:
        return (
            f"{caller} has no theory for a formula with random terms. Select on some of the "
            "groups, and refit() on the rest."
        )
    if not problem.model.has_selective_inference:
        return (
            f"{caller} is for linear models, and this one has a family. Select on one "
            "part of the rows and test on the rest, or leave out family= if it is Gaussian."
        )

    if problem.is_pooled:
        return (
            f"{caller} has no theory for a search across imputations. Select on one part of the "
            "rows, and refit() on the imputations of the rest."
        )
    if not path.stepwise:
        return (
            f"{caller} allows for a stepwise search, but this model comes from a search of "
            "subsets or a refit. Select with step(), or test this model on new data."
        )

    unsupported = [f"{name}=" for name in sorted(problem.options - _SUPPORTED_OPTIONS)]
    criterion = path.rule.criterion
    if isinstance(criterion, str) and criterion not in _SUPPORTED_CRITERIA:
        unsupported.append(f"criterion={criterion!r}")
    if unsupported:
        return (
            f"{caller} does not allow for a search with {', '.join(unsupported)}. Run step() "
            "without that, or test this model on new data."
        )

    if choice is not None:
        return (
            f"{caller} does not allow for a step that choose= or validation= picked. "
            "Run step() without them, or test this model on new data."
        )
    return None


def check_search(problem: Problem, path: Path, choice: ChosenStep | None, caller: str) -> None:
    """Raise an error if the search is not covered, or if it met a model that fits perfectly."""
    if reason := why_unsupported(problem, path, choice, caller):
        raise InputError(reason)
    if any(fit.loss == 0 for fit in path.fits):  # the loss is the residual sum of squares
        raise InputError(
            f"{caller} needs a response with errors, but the search met a model that "
            "fits perfectly. Check for a term that is computed from the response."
        )


def check_estimable(fit: LinearFit) -> None:
    """Raise an error that names the coefficients whose columns are collinear, if there are any."""
    rank = fit.search_fit.rank
    if rank == len(fit.column_names):
        return

    not_estimable = fit.column_names
    if rank:
        columns = fit.reduced_columns()[:, :-1]  # a small matrix with the cross-products X'X
        norms = column_norms(columns)
        unit_columns = columns / np.where(norms > 0, norms, 1.0)
        _, _, right_vectors = np.linalg.svd(unit_columns)
        null_space = right_vectors[rank:]
        is_collinear = column_norms(null_space) > _MIN_NULL_SPACE_WEIGHT
        not_estimable = [
            name for name, collinear in zip(fit.column_names, is_collinear) if collinear
        ]
    raise InputError(
        f"selective_inference cannot test {quote_items(not_estimable)}: the model's columns are "
        "collinear, so these coefficients are not estimable. Leave out a term that repeats "
        "others, or merge the levels that leave a cell empty."
    )
