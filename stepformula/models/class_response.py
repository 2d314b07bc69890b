"""What ordinal and multinomial models share: a response of classes, and their probabilities."""

from abc import abstractmethod
from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from stepformula.core.arrays import Floats, Ints
from stepformula.data.class_counts import class_shares
from stepformula.data.response import RawResponse, Response, numeric_response
from stepformula.data.rows import Rows, batch_size
from stepformula.data.sample import Sample
from stepformula.errors import InputError
from stepformula.formula.design.design import Design
from stepformula.formula.values.levels import FactorValues
from stepformula.models.likelihood import LikelihoodModel, NullTestedFit
from stepformula.models.prediction.predict import (
    Predicted,
    column_batches,
    linked_intervals,
    prediction_index,
    refuse_weights,
)


class ClassModel(LikelihoodModel):
    """A resample may lack a class. It is fitted to those that it has."""

    has_leverage = False
    most_classes: ClassVar[int]

    @abstractmethod
    def of_codes(self, codes: Ints, classes: int, rows: Rows) -> Any:
        """The likelihood of rows whose classes have these codes, out of so many."""

    def read_response(self, raw: RawResponse) -> Response:
        if isinstance(raw.values, FactorValues):
            names = raw.values.drop_unused_levels(raw.positions).levels.names
        else:
            values = numeric_response(raw).values
            distinct = np.unique(raw.used(values))
            names = distinct.tolist() if (distinct % 1).any() else list(map(int, distinct))
        if len(names) == 1:
            raise InputError(
                f"{raw.subject} is constant: it has one class, {names[0]!r}, in the rows used, "
                f"and {self.title} needs two or more."
            )
        if len(names) > self.most_classes:
            raise InputError(
                f"{raw.subject} has {len(names):,} classes, and the limit for {self.title} is "
                f"{self.most_classes:,}. Merge classes, or for a measurement leave out family=."
            )
        if isinstance(raw.values, FactorValues):
            return raw.coded(raw.classes())
        return Response(np.searchsorted(distinct, values).astype(float), names)

    def likelihood(self, design: Design, rows: Rows) -> Any:
        return self.of_codes(codes_of(rows), len(classes_of(design)), rows)

    def search_likelihood(self, sample: Sample, rows: Rows) -> Any:
        present, codes = np.unique(codes_of(rows), return_inverse=True)
        if len(present) == 1:
            name = classes_of(sample.design)[present[0]]
            raise InputError(f"These rows have one class, {name!r}, and {self.title} needs two.")
        return self.of_codes(codes, len(present), rows)

    def present(self, sample: Sample) -> Ints:
        """The codes of the classes that a sample has."""
        if sample.rows is None:
            return np.arange(len(classes_of(sample.design)))
        return np.flatnonzero(np.bincount(codes_of(sample.rows)))


def classes_of(design: Design) -> list[Any]:
    """The response's classes in order."""
    assert design.response_levels is not None
    return design.response_levels


def codes_of(rows: Rows) -> Ints:
    """Each row's place among the classes."""
    return np.asarray(rows.get("response")).astype(np.intp)


class ClassFit(NullTestedFit):
    """Its mean is a probability for each class."""

    scales = ("mean", "linear", "class")
    own_names = (*NullTestedFit.own_names, "classes", "prsquared")

    @abstractmethod
    def probabilities(self, predictor: Floats) -> Floats:
        """By class and row, for a predictor with its offset."""

    @abstractmethod
    def probability_spreads(self, columns: Floats, predictor: Floats) -> Iterator[Floats]:
        """For each class, the gradient of each row's probability times `spread`."""

    @property
    def classes(self) -> list[Any]:
        names = classes_of(self.sample.design)
        return [names[code] for code in self.model.present(self.sample)]

    @property
    def prsquared(self) -> float:
        """McFadden's pseudo R-squared."""
        return 1 - self.llf / self.llnull

    def predictions(self, index: pd.Index, predictor: Floats, which: str) -> Any:
        classes = pd.Index(self.classes, tupleize_cols=False)
        if which == "linear":
            if predictor.ndim == 1:
                return pd.Series(predictor, index, copy=True)
            return pd.DataFrame(predictor.T, index, classes[1:], copy=True)
        with np.errstate(all="ignore"):
            table = self.probabilities(predictor).T
        if which == "mean":
            return pd.DataFrame(table, index, classes)
        codes = np.where(np.isnan(table[:, 0]), -1, table.argmax(axis=1))
        ordered = self.model.response_type == "ordinal"
        return pd.Series(pd.Categorical.from_codes(codes, classes, ordered), index)

    def prediction_results(self, rows: Rows, weights: Any) -> Any:
        """A line for each row and class. Errors are by the delta method, for the log odds."""
        from statsmodels.genmod.families.links import Logit

        refuse_weights(self, weights)
        index, complete = prediction_index(rows)
        classes, size = self.classes, batch_size(len(self.estimates))
        logits, errors = np.full((2, len(index), len(classes)), np.nan)
        for start in range(0, len(rows), size):
            some = np.arange(start, min(start + size, len(rows)))
            logits[complete[some]], errors[complete[some]] = self._log_odds(rows.subset(some))
        lines = np.repeat(np.arange(len(index)), len(classes))
        levels = [index.get_level_values(k)[lines] for k in range(index.nlevels)]
        of_line = pd.Index(classes * len(index), name="class", tupleize_cols=False)
        labels = pd.MultiIndex.from_arrays([*levels, of_line])
        found = Predicted(labels, logits.ravel(), errors.ravel() ** 2)
        return linked_intervals(self, Logit(), found)

    def _log_odds(self, rows: Rows) -> tuple[Floats, Floats]:
        """By row and class, the log odds against all other classes, and its standard error."""
        (columns,) = column_batches(self, rows, len(rows))
        offset = rows.get("offset")
        predictor = self.coefficients @ columns + (0.0 if offset is None else offset)
        with np.errstate(all="ignore"):
            chances = self.probabilities(predictor)
            others = (1 - np.eye(len(chances))) @ chances  # 1 - p would lose a small one
            spreads = self.probability_spreads(columns, predictor)
            errors = np.array([np.linalg.norm(spread, axis=1) for spread in spreads])
            return (np.log(chances) - np.log(others)).T, (errors / (chances * others)).T

    @property
    def resid(self) -> pd.DataFrame:
        """Each class's indicator, or its share of a row's counts, less its probability."""
        shares = class_shares(
            self.sample.require_rows("resid"), len(classes_of(self.sample.design))
        )
        return shares[:, self.model.present(self.sample)] - self.fittedvalues

    def described(self, name: str) -> tuple[dict[str, str], dict[str, str]]:
        """The `description` of a model of this name."""
        left = {"Model": name, "No. Classes": f"{len(self.classes)}", **self.counts()}
        return left, {"Pseudo R-squared": f"{self.prsquared:.3f}", **self.null_test()}
