"""Predicting rows that have a level which the fitted rows lack.

Such a level is coded as the average fitted row. Its linear predictor is then the average of those
for the other levels, weighted by their shares of the rows, whichever contrast and reference level
the formula has. `predict`, the folds, `validation=` and the bootstrap all predict by this rule.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from stepformula.core.arrays import Bools, Floats
from stepformula.data.memory.new_data import NewRows
from stepformula.data.rows import Rows
from stepformula.data.sample import Sample
from stepformula.errors import UnavailableError
from stepformula.formula.design.design import VariableProduct


def with_average_levels(
    sample: Sample, products: Sequence[VariableProduct], rows: Rows
) -> list[VariableProduct]:
    """Return a model's coding of its columns, with each unseen level coded as the average row.

    Parameters
    ----------
    sample
        The fitted sample. A fold or a resample may lack some of the design's levels.
    products
        The coding, with a tuple for each group of columns, such as those of x:g. The tuple has a
        pair (variable, contrast matrix) for each variable. A numeric variable's matrix is None.
    rows
        The rows to predict. A factor keeps its matrix unless these have an unseen level of it.
    """
    factors = {
        variable for product in products for variable, matrix in product if matrix is not None
    }
    to_average = {variable for variable in factors if _has_unseen_level(sample, variable, rows)}
    return [
        tuple(
            (
                variable,
                _with_average_rows(sample, variable, matrix) if variable in to_average else matrix,
            )
            for variable, matrix in product
        )
        for product in products
    ]


def fill_with_means(sample: Sample, rows: NewRows) -> None:
    """Replace each number that was computed from an unseen level by its mean in the fitted rows.

    Such numbers come from expressions like as.numeric(g). Under missing="indicator", they are also
    the missing values of a variable that had none in the fit. `rows` is changed in place.
    """
    for variable, is_unseen in rows.unseen.items():
        is_factor = variable in sample.design.codings
        if not is_factor:
            means = _column_means(sample, variable)
            rows.values[variable][is_unseen] = means if len(means) > 1 else means[0]


def with_unseen_missing_filled(sample: Sample, rows: Rows) -> Rows:
    """Return rows whose missing numbers get a fold's own mean, if that fold has none missing.

    Under missing="indicator", `rows` were filled with the means of all the data. If the fitted
    `sample`, a fold or a resample, has no missing value of a variable, these are unseen to it.
    """
    if not sample.design.fills or sample.rows is None:
        return rows
    values = dict(rows.values)
    for variable in sample.design.fills.keys() & values.keys():
        fitted_indicator = sample.rows.select_used(sample.rows.values[variable][:, -1])
        if not fitted_indicator.any():
            is_missing = values[variable][:, -1:] == 1
            means = _column_means(sample, variable)
            values[variable] = np.where(is_missing, means, values[variable])
    return replace(rows, values=values)


def levels_present(sample: Sample, variable: int) -> Bools:
    """Return whether each of a factor's levels occurs in a sample, which may be a fold."""
    n_levels = len(sample.design.codings[variable].levels)
    if sample.rows is None:
        return np.ones(n_levels, bool)
    return sample.rows.level_weights(variable, n_levels) > 0


def _has_unseen_level(sample: Sample, variable: int, rows: Rows) -> bool:
    """Return whether any of the rows has a level of this factor that the sample lacks."""
    # In new data, all levels outside the design share the code after the last level's.
    is_seen = np.append(levels_present(sample, variable), False)
    return not is_seen[rows.select_used(rows.values[variable])].all()


def _with_average_rows(sample: Sample, variable: int, contrasts: Floats | None) -> Floats:
    """Return a contrast matrix whose row for each absent level is the average fitted row.

    The average is also appended as a further row, for the levels that are not in the design.
    """
    assert contrasts is not None
    average = _level_shares(sample, variable) @ contrasts
    design_levels = np.where(levels_present(sample, variable)[:, None], contrasts, average)
    return np.vstack([design_levels, average])


def _level_shares(sample: Sample, variable: int) -> Floats:
    """Return each level's share of the total weight of a sample's rows.

    Without the rows, the shares come from the stored counts of the levels if there were no
    precision weights, and otherwise from the means of the factor's columns.
    """
    design = sample.design
    contrasts = design.codings[variable].reduced
    if sample.rows is not None:
        weights = sample.rows.level_weights(variable, len(contrasts))
    elif variable in design.level_counts and sample.reduction.log_weights == 0:
        weights = design.level_counts[variable]
    else:
        # The shares sum to 1, and shares @ contrasts gives the means of the factor's columns.
        with_constant = np.column_stack([np.ones(len(contrasts)), contrasts])
        means = np.append(1.0, _column_means(sample, variable))
        weights = np.linalg.lstsq(with_constant.T, means, rcond=None)[0]
    return weights / weights.sum()


def _column_means(sample: Sample, variable: int) -> Floats:
    """Return the weighted means of one variable's columns.

    They are stored in the sample's `reduction` if the variable has a main effect. Otherwise they
    need the rows.
    """
    design = sample.design
    main_effect = (variable,)
    if main_effect in design.blocks:
        return sample.reduction.column_means()[design.blocks[main_effect]]

    if sample.rows is None:
        label = design.formula.variables[variable].label
        raise UnavailableError(
            f"unseen='average' needs the average of {label!r}, which is in interactions only, and "
            f"this fit was made from {sample.source}. Add {label!r} to the formula as a term of "
            "its own, or pass unseen='nan'."
        )
    rows = sample.require_rows("unseen='average'")
    columns = rows.matrix(design, [design.block_product(main_effect)])
    return np.average(columns, axis=1, weights=rows.combined_weights)
