"""Means and covariances as the source of a sample."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd

from stepformula.core.arrays import Floats, column_norms, safe_cholesky
from stepformula.core.least_squares.reduction import Reduction
from stepformula.data.memory.source import formula_on
from stepformula.data.sample import Sample
from stepformula.errors import InputError, quote_items, warn
from stepformula.formula.design.design import build_design
from stepformula.formula.evaluate.evaluation import RowCounts
from stepformula.formula.formula import Formula
from stepformula.options import Options

# Covariances are squares: rounding them leaves a factor only half of the digits.
_PRECISION = 1e-7


class Sums(NamedTuple):
    """What a `Moments` holds."""

    labels: list[Hashable]
    mean: Floats
    cov: Floats
    nobs: float
    weight: float  # the sum of all weights; with the next, precision weights set it apart
    log_weights: float
    row_counts: RowCounts


def from_moments(text: str, sums: Sums, options: Options) -> Sample:
    _check_options(options)
    formula = formula_on(text, pd.DataFrame(columns=sums.labels), options)
    _check_plain(formula)
    nobs = sums.nobs
    design = build_design(
        formula, dict.fromkeys(formula.variables_of(formula.usable_terms), 1), {}, len(sums.labels)
    )
    places = {str(label): at for at, label in enumerate(sums.labels)}
    used = [places[formula.variables[v].columns[0]] for v in formula.needed_variables]
    root, precision = _root(sums.cov[np.ix_(used, used)], [sums.labels[at] for at in used])
    # The means ride on top, to be arranged with the columns that they belong to.
    table = np.vstack([sums.mean[used], root * np.sqrt(nobs - 1)])
    column = dict(zip(formula.needed_variables, table.T))
    response = column[formula.response] - sum(column[v] for v in formula.offsets)
    slopes = [column[block[0]] for block in design.blocks if block]
    factor = np.column_stack([np.zeros(len(table)), *slopes, response])
    origin = factor[0].copy()
    factor[0] = 0.0
    factor[0, 0] = np.sqrt(sums.weight)
    reduction = Reduction(factor, origin, nobs, sums.log_weights, precision)
    return Sample(design, reduction, sums.row_counts, None, "Moments")


def _check_options(options: Options) -> None:
    if options.subset is not None:
        raise InputError("subset: Moments has no rows to choose from. Take the subset's moments.")
    for argument in ("weights", "freq_weights"):
        if getattr(options, argument) is not None:
            raise InputError(
                f"{argument}: Moments has no rows to weight. Weight them as the moments are "
                f"taken, with Moments.from_frame(frame, {argument}=...)."
            )


def _check_plain(formula: Formula) -> None:
    variables = formula.variables
    made = [variables[v].label for v in (formula.response, *formula.offsets) if variables[v].source]
    for at in formula.usable_terms:
        first, *others = formula.terms[at]
        if others or variables[first].source:
            made.append(formula.labels[at])
    if made:
        raise InputError(
            f"formula: {quote_items(made)} {'needs' if len(made) == 1 else 'need'} the rows, and "
            "Moments holds only the means and covariances of plain columns. Make such a term a "
            "column before the moments are taken, or pass a DataFrame as the data."
        )


def _root(cov: Floats, labels: list[object]) -> tuple[Floats, float]:
    """F with F'F = cov, or the nearest that a real sample could have, and F's precision."""
    if (upper := safe_cholesky(cov)) is not None:
        return upper, Reduction.precision
    spreads = np.sqrt(cov.diagonal())
    values, vectors = np.linalg.eigh(cov / spreads / spreads[:, None])
    positive = values > max(_PRECISION**2, 16 * np.finfo(float).eps * values[-1])
    root = (vectors[:, positive] * np.sqrt(values[positive])).T
    root /= column_norms(root)  # every variance stays as it was given
    if not positive.all():
        loadings = column_norms(vectors[:, ~positive].T)
        guilty = quote_items(labels[at] for at in np.flatnonzero(loadings > 0.1 * loadings.max()))
        if values[0] > -1e-10:
            why = f"{guilty} are linearly dependent. Terms that add nothing count as collinear."
        else:
            moved = np.abs(root.T @ root - cov / spreads / spreads[:, None]).max()
            why = (
                f"no sample has these correlations among {guilty} (least eigenvalue "
                f"{values[0]:.2g}), as can follow from rounding or pairwise deletion. The search "
                f"uses a singular matrix whose correlations differ by at most {moved:.2g}, so "
                "large models may seem to fit perfectly."
            )
        warn(f"Moments: the covariance matrix is not positive definite: {why}")
    return root * spreads, _PRECISION
