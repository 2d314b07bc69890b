"""Reading a held-out table, with its response and weights, so that a model can be scored on it.

The table is coded as the fitted data was, with the same factor levels, transforms and coding of the
response. Both ``step(validation=)`` and `evaluate` read their tables here.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from stepformula.core.arrays import Floats
from stepformula.data.class_counts import has_count_response, split_held_out_rows
from stepformula.data.memory.new_data import NewRows, evaluate_new_data
from stepformula.data.response import RawResponse
from stepformula.data.rows import Rows
from stepformula.data.sample import Sample
from stepformula.errors import InputError, warn
from stepformula.models.model import Model
from stepformula.models.prediction.new_rows import warn_of_row_dependence
from stepformula.models.prediction.unseen_levels import fill_with_means

_MIN_COMPLETE_SHARE = 0.9  # if fewer of the rows are complete, the user is warned


class HeldOutTable:
    """The rows of a held-out table that have a positive weight.

    Parameters
    ----------
    argument
        The name under which the user gave the table, which starts each message.
    frame
        The table.
    weights, counts
        The precision weight and the frequency of each of its rows, if there are any.
    """

    def __init__(
        self, argument: str, frame: pd.DataFrame, weights: Floats | None, counts: Floats | None
    ) -> None:
        if counts is not None and (counts % 1).any():
            raise InputError(f"{argument}: its freq_weights must be whole counts.")
        has_weight = np.ones(len(frame), bool)
        for values in (weights, counts):
            if values is not None:
                has_weight &= values > 0

        self._argument = argument
        self._frame = frame[has_weight]
        self._weights = None if weights is None else weights[has_weight]
        self._counts = None if counts is None else counts[has_weight]

    def read_complete_rows(self, sample: Sample, terms: list[int], unseen: str) -> NewRows:
        """Evaluate the response and these terms, and return the rows that have them all.

        `unseen` says what a level that the fitted `sample` lacks gives, as in `predict`.
        """
        argument = self._argument
        frame = self._frame
        formula = sample.design.formula
        variables = sample.predictor_variables(terms)
        rows = None
        if len(frame):
            rows = evaluate_new_data(
                sample.design, frame, variables, argument, response=True, unseen=unseen
            )
        if not rows:
            raise InputError(f"{argument}: it has no complete row of positive weight to score on.")
        if unseen == "average":
            fill_with_means(sample, rows)

        warn_of_row_dependence(sample, [*variables, *formula.offsets, formula.response], argument)
        n_complete = len(rows) + (rows.has_unseen.sum() if unseen == "nan" else 0)
        if n_complete < _MIN_COMPLETE_SHARE * len(frame):
            warn(
                f"{argument}: {len(frame) - n_complete:,} of {len(frame):,} rows are left out for "
                "missing values in the response or in terms that are scored."
            )
        return rows

    def code_response(self, model: Model, sample: Sample, rows: Rows) -> Rows:
        """Return the complete rows with their weights, and the response as the model reads it."""
        design = sample.design
        subject = f"{self._argument}: the response"
        if design.response_levels is None:  # a response with levels has been coded by them already
            rows = self._read_numeric_response(model, sample, rows, subject)
        rows = replace(rows, weights=self._weights, counts=self._counts)
        if has_count_response(design.formula, model):  # cbind(a, b, c) gives a row for each class
            rows = split_held_out_rows(design, rows, subject)
        model.check_held_out(design, rows, subject)
        return rows

    def _read_numeric_response(
        self, model: Model, sample: Sample, rows: Rows, subject: str
    ) -> Rows:
        """Return the rows with the model's form of their response, less any without information.

        A survival response must mark an event with the same code as the fitted data does.
        """
        values = np.asarray(rows.response)
        raw_response = RawResponse(sample.design.formula, values, rows.positions, subject)
        response = model.read_response(raw_response)
        rows = replace(rows, response=response.values, extras=rows.extras | dict(response.extras))

        # The extra array "coding" of a survival response has the code of an event in every row.
        # The sample also records that code, unless it comes from a pickle before format 3.
        event_code = sample.model_statistics.get("event_code")
        if sample.rows is not None and "coding" in sample.rows.extras:
            event_code = sample.rows.extras["coding"][0]
        if event_code is not None and event_code != rows.extras["coding"][0]:
            raise InputError(
                f"{self._argument}: its response has no events, or is coded otherwise than the "
                f"data's, where an event is {event_code:g}. Give both tables the same codes."
            )

        if response.informative is not None:  # such as binomial rows with at least one trial
            rows = rows.subset(np.flatnonzero(rows.select_used(response.informative)))
        return rows
