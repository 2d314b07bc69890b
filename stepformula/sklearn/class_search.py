"""Stepwise selection for a y of classes, which the classifier and the selector share.

The order of the classes matters: the last of two is the event, and an ordinal model ranks them all.
Some parts of scikit-learn, such as its ensembles, replace the classes by 0, 1, ... in sorted order
before they call `fit`. The user's order is then lost, and a warning is given if that matters.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import multiclass

from stepformula.errors import quote_items, warn
from stepformula.results.step_results import outcome_of
from stepformula.sklearn import targets
from stepformula.sklearn.base import StepwiseEstimator
from stepformula.sklearn.parameters import family_name


@dataclass(eq=False, repr=False, kw_only=True)
class StepwiseClassEstimator(StepwiseEstimator):
    """The base class of the estimators whose y may be classes.

    It adds the parameter `class_order`, an optional list of the classes from first to last.
    """

    class_order: Any = None

    def _search_classes(
        self, frame: pd.DataFrame, y: Any, values: np.ndarray, sample_weight: Any, groups: Any
    ) -> list[targets.Label]:
        """Run `step` with the classes in the model's order, and keep its result as `result_`.

        Parameters
        ----------
        frame
            X, checked and with named columns.
        y, sample_weight, groups
            The arguments of `fit`.
        values
            y as a flat array, which has lost any name and categories that y had.

        Returns
        -------
        list
            For each of the sorted distinct values of y, the label of its class in the result.
        """
        if pd.api.types.infer_dtype(values) != "bytes":  # which scikit-learn's check refuses
            multiclass.check_classification_targets(values)
        is_ordinal = family_name(self.family) == "ordinal"
        classes = targets.read_classes(values, y, self.class_order, is_ordinal)
        n_classes = len(classes.labels)

        family = self.family
        if family is None:
            family = "binomial" if n_classes == 2 else "multinomial"
        response = {targets.response_name(y): classes.response}
        self._run_search(frame, response, family, sample_weight, groups)

        if classes.order_may_be_lost:
            self._warn_of_lost_order(classes.labels)
        return classes.labels

    def _warn_of_lost_order(self, labels: list[targets.Label]) -> None:
        """Warn that scikit-learn has recoded the classes, if their order affects predictions."""
        setting = self._find_setting_that_uses_order(len(labels))
        if setting is not None:
            warn(
                f"y came as the numbers {quote_items(labels)} from a part of scikit-learn "
                f"that numbers classes in sorted order, but {setting} depends on their own order. "
                "Give that order as class_order=[first, ..., last], in the original labels, even "
                "if they are these numbers."
            )

    def _find_setting_that_uses_order(self, n_classes: int) -> str | None:
        """Return a phrase, such as "family='ordinal'", for what makes the classes' order matter.

        The result is None if any order would give the same predictions.
        """
        if family_name(self.family) == "ordinal" and n_classes > 2:
            return "family='ordinal'"
        if self.signs:
            return "the meaning of signs="

        link = self._find_asymmetric_link()
        return None if link is None else f"the {link} link"

    def _find_asymmetric_link(self) -> str | None:
        """Return the link's name if it matters which class is the event, as under cloglog."""
        family = getattr(outcome_of(self.result_).problem.model, "family", None)
        if family:
            low, middle, high = family.link(np.array([0.25, 0.5, 0.75]))
            if not np.isclose(middle - low, high - middle):
                return type(family.link).__name__
        return None
