"""Reading the arguments that `cross_validate`, `stability` and `validate` share with `step`.

These functions repeat the search that `step` would make, so they take its arguments, but they
refuse those that make no sense for a repeated search.
"""

from typing import Any

import pandas as pd

from stepformula.calls.first_argument import read_first_argument
from stepformula.calls.from_statsmodels import find_step_results
from stepformula.data.imputations.imputations import Imputations
from stepformula.data.memory import to_pandas
from stepformula.errors import InputError
from stepformula.models.hypothesis_tests import read_test_settings
from stepformula.options import OPTION_NAMES, Options
from stepformula.results.step_results import StepResults
from stepformula.search.build_problem import describe_rowless_source

RESAMPLING_OPTIONS = [name for name in OPTION_NAMES if name != "trace"]


def read_search_arguments(
    formula: Any, data: Any, scope: Any, options: Options, missing_given: bool, groups: Any = None
) -> tuple[str, Any, Options]:
    """Return the formula, data and options of the search that `step` would make.

    Parameters
    ----------
    formula, data, scope, groups
        As the user gave them. `formula` may be a fitted model, but not the result of a selection.
    options
        The user's options, already checked.
    missing_given
        Whether the user passed `missing`, whose default is different for a fitted model.
    """
    # This is also true of a statsmodels fit that came from `StepResults.to_statsmodels`.
    is_selection_result = isinstance(find_step_results(formula) or formula, StepResults)
    if is_selection_result:
        raise InputError(
            "formula: a result's terms were selected on these same rows, so resamples that start "
            "from them would flatter it. Pass the formula, data and options that its search had."
        )

    formula, data, search_options = read_first_argument(
        formula, data, scope, options, missing_given
    )
    if "cov_type" in options.given:  # one that came with a fitted model is not the user's mistake
        _check_cov_type_has_effect(search_options, groups)
    return formula, data, search_options


def require_table(data: Any, caller: str) -> pd.DataFrame:
    """Return the data as a DataFrame, or raise an error if its rows are not in memory.

    `caller` is the function or option that the error names.
    """
    refuse_imputations(data, caller)
    source = describe_rowless_source(data)
    if source is None:
        return to_pandas.as_frame(data)
    if source == "chunks":
        source = "a source of chunks"
    raise InputError(
        f"{caller} needs the rows in memory to resample them, but the data is {source}. Pass a "
        "DataFrame, or hold some rows out for step(..., validation=)."
    )


def refuse_imputations(data: Any, caller: str) -> None:
    """Raise an error, which names `caller`, if the data is `Imputations`."""
    if isinstance(data, Imputations):
        raise InputError(
            f"{caller} is not sound on Imputations. Their values were drawn with the help of "
            "every row and of the response, so rows that are held out or resampled must be "
            "imputed anew. To judge predictions, use the incomplete table with missing='indicator'."
        )


def _check_cov_type_has_effect(options: Options, groups: Any) -> None:
    """Raise an error if a robust covariance decides neither the tests nor how rows are drawn."""
    cov_type = read_test_settings(options).cov_type
    draws_clusters = cov_type == "cluster" and groups is None
    if cov_type is None or options.rule.by_tests or draws_clusters:
        return
    raise InputError(
        f"cov_type={options.cov_type!r} has no effect here: a search by "
        f"criterion={options.rule.criterion!r} uses no standard errors, and none are reported. "
        "Leave it out, or select by robust tests with criterion='p'."
    )
