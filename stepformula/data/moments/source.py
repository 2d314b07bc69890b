"""Building a `Sample` from means and covariances, without any rows.

Least squares needs only the *reduction*, a matrix F with F'F = Z'WZ, where Z is [1 | X | y] less an
origin. With the means as the origin, the constant is orthogonal to the other columns, and

    F = [ sqrt(total_weight)   0                     ]      where  root' root = cov.
        [ 0                    sqrt(nobs - 1) * root ]

Nothing that needs the rows is possible: no expression, interaction, factor or new weights.
"""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd

from stepformula.core.arrays import Bools, Floats, column_norms, safe_cholesky
from stepformula.core.least_squares.reduction import Reduction
from stepformula.data.memory.source import read_formula_for_table
from stepformula.data.sample import Sample
from stepformula.errors import InputError, quote_items, warn
from stepformula.formula.design.design import Design, build_design
from stepformula.formula.evaluate.row_counts import RowCounts
from stepformula.formula.formula import Formula
from stepformula.options import Options

# The relative error of the root of an ill-conditioned matrix. Covariances are squares, so rounding
# them leaves their root only half of the digits.
_EIGEN_ROOT_PRECISION = 1e-7
# An eigenvalue below this share of the largest is within the error of computing it.
_EIGENVALUE_NOISE = 16 * np.finfo(float).eps
# A negative eigenvalue of a correlation matrix above this is a rounded zero.
_LEAST_ROUNDED_ZERO = -1e-10
# A warning names the columns whose loading on a dependency exceeds this share of the largest.
_MIN_NAMED_LOADING = 0.1


class SummaryStatistics(NamedTuple):
    """All that a `Moments` holds, as checked arrays.

    Attributes
    ----------
    labels
        The labels of the columns.
    mean : shape (n_columns,)
        The weighted means.
    cov : shape (n_columns, n_columns)
        The weighted sums of squares and products about the means, over `nobs` - 1.
    nobs
        The number of observations.
    total_weight
        The sum of the observations' precision weights, which is `nobs` if there are none.
    log_weights
        The sum of the logarithms of those weights, which is 0 if there are none.
    row_counts
        How many rows there were, and how many were left out.
    """

    labels: list[Hashable]
    mean: Floats
    cov: Floats
    nobs: float
    total_weight: float
    log_weights: float
    row_counts: RowCounts


def sample_from_moments(text: str, statistics: SummaryStatistics, options: Options) -> Sample:
    """Return the sample for the formula `text`, whose terms must all be plain columns."""
    _check_no_row_options(options)
    formula = read_formula_for_table(text, pd.DataFrame(columns=statistics.labels), options)
    _check_plain_columns(formula)

    widths = dict.fromkeys(formula.variables_of(formula.usable_terms), 1)
    design = build_design(formula, widths, levels={}, rows=len(statistics.labels))
    reduction = _build_reduction(design, statistics)
    return Sample(design, reduction, statistics.row_counts, rows=None, source="Moments")


def _check_no_row_options(options: Options) -> None:
    """Raise an error if the user gave a subset, weights or indicators, which need rows."""
    if options.missing == "indicator":
        raise InputError(
            "missing='indicator': Moments has no rows, so it cannot tell which had missing values. "
            "Pass the table or its chunks as the data."
        )
    if options.subset is not None:
        raise InputError("subset: Moments has no rows to choose from. Take the subset's moments.")
    for argument, given in (("weights", options.weights), ("freq_weights", options.freq_weights)):
        if given is not None:
            raise InputError(
                f"{argument}: Moments has no rows to weight. Weight them as the moments are "
                f"taken, with Moments.from_frame(frame, {argument}=...)."
            )


def _check_plain_columns(formula: Formula) -> None:
    """Raise an error if the response, an offset or a term is an expression or an interaction."""
    variables = formula.variables
    left_side = [variables[index] for index in (formula.response, *formula.offsets)]
    # Only an expression has `source`, its Python code.
    labels = [variable.label for variable in left_side if variable.source]
    for term in formula.usable_terms:
        first, *others = formula.terms[term]
        if others or variables[first].source:
            labels.append(formula.labels[term])

    if labels:
        verb = "needs" if len(labels) == 1 else "need"
        raise InputError(
            f"formula: {quote_items(labels)} {verb} the rows, and Moments holds only the means and "
            "covariances of plain columns. Make such a term a column before the moments are taken, "
            "or pass a DataFrame as the data."
        )


def _build_reduction(design: Design, statistics: SummaryStatistics) -> Reduction:
    """Return the F at the top of this module, with its columns in the design's order."""
    formula = design.formula
    position_of = {str(label): position for position, label in enumerate(statistics.labels)}
    names = [formula.variables[index].columns[0] for index in formula.needed_variables]
    positions = [position_of[name] for name in names]
    labels = [statistics.labels[position] for position in positions]
    root, precision = _covariance_root(statistics.cov[np.ix_(positions, positions)], labels)

    # Each mean is put on top of its column of the root, so that the two are rearranged together.
    stacked = np.vstack([statistics.mean[positions], root * np.sqrt(statistics.nobs - 1)])
    column_of = dict(zip(formula.needed_variables, stacked.T))
    # A block of the design is a tuple of variables: here one predictor, or none for the constant.
    predictors = [column_of[block[0]] for block in design.blocks if block]
    response = column_of[formula.response] - sum(column_of[offset] for offset in formula.offsets)
    F = np.column_stack([np.zeros(len(stacked)), *predictors, response])

    # The means become the origin, and their row becomes that of the constant.
    origin = F[0].copy()
    F[0] = 0.0
    F[0, 0] = np.sqrt(statistics.total_weight)
    return Reduction(F, origin, statistics.nobs, statistics.log_weights, precision=precision)


def _covariance_root(cov: Floats, labels: list[Hashable]) -> tuple[Floats, float]:
    """Return a square root of a covariance matrix, and its precision.

    The root is the Cholesky triangle, if that is safe. Otherwise it comes from the eigenvalues of
    the correlation matrix. Any that are not clearly positive are dropped, with a warning that names
    columns by `labels`, and the root is then that of a nearby singular matrix.

    Returns
    -------
    root : shape (rank, n_columns)
        A matrix with root' root = cov.
    precision
        The error of a column of the root, relative to its norm.
    """
    upper = safe_cholesky(cov)
    if upper is not None:
        return upper, Reduction.precision  # the default, as for rows

    standard_deviations = np.sqrt(cov.diagonal())
    correlation = cov / standard_deviations / standard_deviations[:, None]
    eigenvalues, eigenvectors = np.linalg.eigh(correlation)  # in increasing order
    is_positive = eigenvalues > max(_EIGEN_ROOT_PRECISION**2, _EIGENVALUE_NOISE * eigenvalues[-1])
    root = (eigenvectors[:, is_positive] * np.sqrt(eigenvalues[is_positive])).T
    root /= column_norms(root)  # every variance stays as it was given

    if not is_positive.all():
        culprits = _quote_dependent_columns(eigenvectors, is_positive, labels)
        if eigenvalues[0] > _LEAST_ROUNDED_ZERO:
            reason = (
                f"{culprits} are linearly dependent. Terms that add nothing count as collinear."
            )
        else:
            largest_change = np.abs(root.T @ root - correlation).max()
            reason = (
                f"no sample has these correlations among {culprits} (least eigenvalue "
                f"{eigenvalues[0]:.2g}), as can follow from rounding or pairwise deletion. The "
                "search uses a singular matrix whose correlations differ by at most "
                f"{largest_change:.2g}, so large models may seem to fit perfectly."
            )
        warn(f"Moments: the covariance matrix is not positive definite: {reason}")
    return root * standard_deviations, _EIGEN_ROOT_PRECISION


def _quote_dependent_columns(
    eigenvectors: Floats, is_positive: Bools, labels: list[Hashable]
) -> str:
    """Quote the columns that load on the eigenvectors whose eigenvalues are not positive."""
    loadings = column_norms(eigenvectors[:, ~is_positive].T)
    positions = np.flatnonzero(loadings > _MIN_NAMED_LOADING * loadings.max())
    return quote_items(labels[position] for position in positions)
