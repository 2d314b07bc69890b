"""Predicting rows that have a level which the fitted rows lack.

Such a level is coded as the average fitted row. Its linear predictor is then the average of those
for the other levels, weighted by their shares of the rows, whichever contrast and reference level
the formula has. `predict`, the folds, `validation=` and the bootstrap all predict by this rule.
"""

from collections.abc import Sequence

import numpy as np

from stepformula.core.arrays import Bools, Floats
from stepformula.data.memory.new_data import NewRows
from stepformula.data.rows import Rows
from stepformula.data.sample import Sample
from stepformula.errors import UnavailableError
from stepformula.formula.design.design import VariableProduct


def with_average_levels(
    sample: Sample, pieces: Sequence[VariableProduct], rows: Rows
) -> list[VariableProduct]:
    """The pieces, with every level of `rows` that `sample` lacks coded as its average row.

    A fold lacks some of the design's levels. New data may also have levels that the design does
    not know, which share the code after the last level's.
    """
    factors = {v for piece in pieces for v, matrix in piece if matrix is not None}
    lacking = {v for v in factors if _has_unseen_level(sample, v, rows)}
    return [
        tuple((v, _averaged(sample, v, matrix) if v in lacking else matrix) for v, matrix in piece)
        for piece in pieces
    ]


def fill_with_means(sample: Sample, rows: NewRows) -> None:
    """Give a number that is computed from an unseen level, as by as.numeric(), its fitted mean."""
    for variable, unseen in rows.unseen.items():
        if variable not in sample.design.codings:
            means = _column_means(sample, variable)
            rows.values[variable][unseen] = means if len(means) > 1 else means[0]


def levels_present(sample: Sample, variable: int) -> Bools:
    """Whether a sample has each of the design's levels of a factor. A fold or resample may not."""
    count = len(sample.design.codings[variable].levels)
    if sample.rows is None:
        return np.ones(count, bool)
    return sample.rows.level_weights(variable, count) > 0


def _has_unseen_level(sample: Sample, variable: int, rows: Rows) -> bool:
    known = np.append(levels_present(sample, variable), False)
    return not known[rows.used(rows.values[variable])].all()


def _averaged(sample: Sample, variable: int, matrix: Floats | None) -> Floats:
    """A contrast matrix with the average row for each absent level, and once more at its end."""
    assert matrix is not None
    average = _level_shares(sample, variable) @ matrix
    known = np.where(levels_present(sample, variable)[:, None], matrix, average)
    return np.vstack([known, average])


def _level_shares(sample: Sample, variable: int) -> Floats:
    """Each level's share of the total weight of a sample's rows."""
    design = sample.design
    contrast = design.codings[variable].reduced
    if sample.rows is not None:
        weights = sample.rows.level_weights(variable, len(contrast))
    elif variable in design.level_counts and sample.reduction.log_weights == 0:
        weights = design.level_counts[variable]
    else:  # the means of the factor's columns are the shares times the contrast
        with_constant = np.column_stack([np.ones(len(contrast)), contrast])
        means = np.append(1.0, _column_means(sample, variable))
        weights = np.linalg.lstsq(with_constant.T, means, rcond=None)[0]
    return weights / weights.sum()


def _column_means(sample: Sample, variable: int) -> Floats:
    """The weighted means of one variable's columns."""
    design = sample.design
    if (variable,) in design.blocks:
        return sample.reduction.column_means()[design.blocks[variable,]]
    label = design.formula.variables[variable].label
    if sample.rows is None:
        raise UnavailableError(
            f"unseen='average' needs the average of {label!r}, which is in interactions only, and "
            f"this fit was made from {sample.source}. Add {label!r} to the formula as a term of "
            "its own, or pass unseen='nan'."
        )
    rows = sample.require_rows("unseen='average'")
    columns = rows.matrix(design, [design.block_product((variable,))])
    return np.average(columns, axis=1, weights=rows.combined_weights)
