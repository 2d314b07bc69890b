"""Reading the rows that a fit is asked to predict, and warning of those that it cannot.

Only the variables of the fit's terms are read, with the levels, centres and knots of the fit.
Throughout, `new` is the user's table, and `unseen` is the user's choice of what a level that the
fit never saw gives: "raise", "average" or "nan". It is None for a caller that offers no choice.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from stepformula.core.arrays import Bools
from stepformula.data.memory.new_data import (
    NewRows,
    as_new_frame,
    check_unseen_option,
    evaluate_new_data,
)
from stepformula.data.rows import Rows
from stepformula.data.sample import Sample
from stepformula.errors import collect_warnings, format_count, quote_items, warn
from stepformula.models.fits.model_fit import ModelFit
from stepformula.models.prediction.linear_predictor import find_relevant_aliasing
from stepformula.models.prediction.unseen_levels import fill_with_means


@dataclass(frozen=True)
class UnseenRows:
    """The rows of new data that have a level which the fit never saw.

    Attributes
    ----------
    count
        The number of such rows.
    description
        Text that names each factor and its unseen levels.
    """

    count: int
    description: str


def rows_to_predict(
    fit: ModelFit, new: Any, unseen: str, method_name: str, strata: bool = False
) -> Rows:
    """Return the rows of `new`, or the fitted rows if `new` is None.

    `method_name` is for messages, and `strata` says whether to read the strata too.
    """
    check_unseen_option(unseen)
    if new is None:
        return fit.sample.require_table_rows(f"{method_name} without new data")
    return read_new_rows(fit, new, offsets=True, strata=strata, unseen=unseen)


def read_new_rows(
    fit: ModelFit, new: Any, offsets: bool, strata: bool = False, unseen: str | None = None
) -> NewRows:
    """Read a fit's variables from new data, and warn of rows that it does not determine."""
    rows = read_term_variables(
        fit.sample, fit.terms, new, offsets=offsets, strata=strata, unseen=unseen
    )
    warn_of_undetermined(rows, find_undetermined_rows(fit, rows))
    return rows


def read_term_variables(
    sample: Sample, terms: list[int], new: Any, offsets: bool, strata: bool, unseen: str | None
) -> NewRows:
    """Read the variables of some terms from new data, as they were coded for the fitted `sample`.

    `offsets` and `strata` say whether to read the formula's offsets and strata too. The result
    keeps the whole table, but its *rows in use*, which its length counts, are the complete ones.
    """
    formula = sample.design.formula
    variables = formula.variables_of(terms)
    if strata:
        variables = variables + formula.strata

    frame = as_new_frame(new, "predict")
    rows = evaluate_new_data(sample.design, frame, variables, "predict", offsets, unseen=unseen)
    evaluated = variables + formula.offsets if offsets else variables
    warn_of_row_dependence(sample, evaluated)
    if unseen == "average":
        fill_with_means(sample, rows)
    return rows


def count_unseen_rows(fit: ModelFit, new: Any) -> UnseenRows:
    """Count and describe the complete rows of new data that have an unseen level."""
    design = fit.sample.design
    may_have_levels = design.codings or design.categories or design.transform_states
    if not may_have_levels and not design.formula.indicates_missing:
        return UnseenRows(count=0, description="")
    variables = fit.sample.predictor_variables(fit.terms)
    with collect_warnings():  # silence them here, since the prediction itself will give them
        frame = as_new_frame(new, "predict")
        rows = evaluate_new_data(design, frame, variables, "predict", unseen="nan")
    return UnseenRows(count=int(rows.has_unseen.sum()), description=rows.describe_unseen())


def warn_of_row_dependence(sample: Sample, variables: list[int], argument: str = "predict") -> None:
    """Warn of each variable, such as I(x - x.mean()), whose value depends on the other rows.

    Such a variable means something else in new data. `argument` starts the message.
    """
    for variable in filter(sample.depends_on_other_rows, variables):
        label = sample.design.formula.variables[variable].label
        warn(
            f"{argument}: {label!r} depends on the other rows, and is now computed from the new "
            "ones. To keep what the fit learned, use center(), standardize() or a column made "
            "beforehand."
        )


def find_undetermined_rows(fit: ModelFit, rows: NewRows) -> Bools:
    """Return whether each row in use breaks a linear dependency among the fit's columns."""
    aliasing = find_relevant_aliasing(fit, rows) if len(rows) else None
    if aliasing is None:
        return np.zeros(len(rows), bool)
    return aliasing.find_undetermined(rows)


def warn_of_undetermined(rows: Rows, undetermined: Bools) -> None:
    """Warn of the rows in use whose prediction the data does not determine, if there are any."""
    if undetermined.any():
        labels = rows.index[undetermined].tolist()
        warn(
            f"predict: the fit does not determine {format_count(len(labels), 'row')} "
            f"({quote_items(labels, 5)}), which fall in an empty cell or break a collinearity of "
            "the fitted rows. Their values depend on which aliased columns are left out: do not "
            "rely on them."
        )
