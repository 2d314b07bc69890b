"""Reading a binomial response, which is always fitted as the proportion of trials that succeed.

The user may give a factor of two levels, numbers from 0 to 1, or the two counts
cbind(successes, failures). Only the last form carries its own numbers of trials.
"""

import numpy as np

from stepformula.core.arrays import Floats
from stepformula.data.response import RawResponse, Response, read_numeric_response
from stepformula.errors import InputError, quote_items, warn
from stepformula.formula.values.levels import FactorValues


def read_binomial_response(raw: RawResponse) -> Response:
    """Return a response in any of the three forms as proportions, or raise an error."""
    if isinstance(raw.values, FactorValues):
        return _read_two_levels(raw)

    call = raw.formula.response_call  # such as ("cbind", ["dead", "alive"]), or None
    function_name = None if call is None else call[0]
    has_two_columns = raw.values.shape[1:] == (2,)
    if has_two_columns and function_name in (None, "cbind"):
        return _read_successes_and_failures(raw, raw.values)
    return _read_proportions(raw, raw.values)


def _read_two_levels(raw: RawResponse) -> Response:
    """Return a factor as 0 for its first level and 1 for its second, which is the event."""
    levels = raw.classes()
    if len(levels) != 2:
        raise InputError(
            f"{raw.subject} has {len(levels)} levels, {quote_items(levels)}, but a binomial "
            f"model needs two. Name the event, as in I({raw.code} == {levels[-1]!r}), or pass "
            "family='multinomial' or 'ordinal'."
        )
    return raw.code_classes(levels)


def _read_successes_and_failures(raw: RawResponse, counts: Floats) -> Response:
    """Return counts of shape (n_rows, 2) as proportions, together with each row's "trials"."""
    smaller_counts = counts.min(axis=1)
    trials = counts.sum(axis=1)
    raw.refuse_values(
        smaller_counts < 0, smaller_counts, "below 0", "counts of successes and of failures"
    )
    if not raw.select_used(trials).any():
        raise InputError(f"{raw.subject} has no trials in any row. Check the two counts.")
    if (raw.select_used(counts) % 1).any():
        warn(f"{raw.subject} should count successes and failures, but holds fractions.")

    has_trials = trials > 0
    proportions = counts[:, 0] / np.where(has_trials, trials, 1.0)
    return Response(proportions, extras={"trials": trials}, informative=has_trials)


def _read_proportions(raw: RawResponse, values: Floats) -> Response:
    """Return one column of numbers as it is, or raise an error if any is outside [0, 1]."""
    response = read_numeric_response(raw)
    out_of_range = (values < 0) | (values > 1)

    # This completes the error's sentence "... needs ...".
    needs = (
        "values from 0 to 1: give counts as cbind(successes, failures), or as proportions with "
        "the trials as weights="
    )
    if raw.select_used(out_of_range).any():
        distinct = np.unique(raw.select_used(values))
        if len(distinct) == 2:  # probably the codes of two classes, such as 1 and 2
            needs = (
                f"0 and 1: for two classes write C({raw.code}), or name the event, as in "
                f"{raw.code} == {distinct[1]:g}"
            )
    raw.refuse_values(out_of_range, values, "outside the range of the Binomial family", needs)
    return response
