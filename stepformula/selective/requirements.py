"""The searches and the fits that selective inference does not cover."""

import numpy as np

from stepformula.core.arrays import column_norms
from stepformula.errors import InputError, quote_items
from stepformula.models.linear import LinearFit
from stepformula.options import READING
from stepformula.search.path import Choice, Path
from stepformula.search.problem import Problem

# What is allowed for. A search with any other option or criterion is refused.
_OPTIONS = READING | {"direction", "criterion", "k", "f_enter", "f_remove", "p_enter", "p_remove"}
_OPTIONS |= {"force", "exclude", "start", "hierarchy", "max_terms", "max_steps", "scale"}
_OPTIONS |= {"tolerance", "max_vif", "test"}  # every test of a linear model is the F test
_CRITERIA = ("aic", "aicc", "bic", "cp", "adjr2", "f", "p")


def obstacle(
    problem: Problem, path: Path, choice: Choice | None, what: str = "selective_inference"
) -> str | None:
    """Why this way of selecting is not covered, or None if it is. `what` names the caller."""
    criterion = path.rule.criterion
    others = [f"{name}=" for name in sorted(problem.options - _OPTIONS)]
    if isinstance(criterion, str) and criterion not in _CRITERIA:
        others.append(f"criterion={criterion!r}")
    if not problem.model.has_selective_inference:
        return (
            f"{what} is for linear models, and this one has a family. Select on one "
            "part of the rows and test on the rest, or leave out family= if it is Gaussian."
        )
    if others:
        return (
            f"{what} does not allow for a search with {', '.join(others)}. Run step() "
            "without that, or test this model on new data."
        )
    if not path.stepwise:
        return (
            f"{what} allows for a stepwise search, but this model comes from a "
            "search of subsets. Select with step(), or test this model on new data."
        )
    if choice is not None:
        return (
            f"{what} does not allow for a step that choose= or validation= picked. "
            "Run step() without them, or test this model on new data."
        )
    return None


def check_search(problem: Problem, path: Path, choice: Choice | None, what: str) -> None:
    """Refuse a search that is not covered."""
    if reason := obstacle(problem, path, choice, what):
        raise InputError(reason)
    if any(found.loss == 0 for found in path.fits):
        raise InputError(
            f"{what} needs a response with errors, but the search met a model that "
            "fits perfectly. Check for a term that is computed from the response."
        )


def check_estimable(fit: LinearFit) -> None:
    """Refuse coefficients whose columns have a part in a linear dependence."""
    rank, lost = fit.search_fit.rank, fit.names
    if rank == len(fit.names):
        return
    if rank:
        columns = fit.factor()[:, :-1]
        norms = column_norms(columns)
        shares = column_norms(np.linalg.svd(columns / np.where(norms > 0, norms, 1.0))[2][rank:])
        lost = [name for name, share in zip(fit.names, shares) if share > 1e-6]
    raise InputError(
        f"selective_inference cannot test {quote_items(lost)}: the model's columns are "
        "collinear, so these coefficients are not estimable. Leave out a term that repeats "
        "others, or merge the levels that leave a cell empty."
    )
