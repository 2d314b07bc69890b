"""The interface between a kind of model and everything else."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import numpy as np

from stepformula.core.arrays import Floats, Ints
from stepformula.core.engine import Engine, Fit
from stepformula.data.sample import Sample
from stepformula.errors import InputError
from stepformula.formula.design import Design
from stepformula.formula.response import ResponseReader
from stepformula.formula.rows import Rows
from stepformula.models.criteria import Criteria
from stepformula.models.fit import ModelFit
from stepformula.models.testing import Testing
from stepformula.rule import Rule


class Parameters(NamedTuple):
    """A fitted model, in the design's own columns."""

    columns: Ints  # independent ones that span the model
    coefficients: Floats  # a row for each equation, over those columns
    ancillary: Floats = np.empty(0)  # such as cutpoints


@dataclass(frozen=True)
class Model(ResponseReader, ABC):
    """A kind of model with its settings. It holds no data, and is given a `Sample` to work on.

    A subclass is a frozen dataclass, whose fields are stored with a result.
    """

    testing: Testing = field(default=Testing(), kw_only=True)

    title: ClassVar[str]  # as in "does not apply to a linear model"
    measure: ClassVar[str] = "mean deviance"  # of its error on held-out rows
    own_options: ClassVar[tuple[str, ...]] = ()  # that only this kind has: each is a field of it
    has_leverage: ClassVar[bool] = True  # which HC2 and HC3 need
    by_passes: ClassVar[bool] = False  # whether it can be fitted by repeated passes over chunks
    takes_scale: ClassVar[bool] = False  # whether the option `scale` means anything
    # Whether the loss joins rows, as risk sets do, so that it is no sum over them. The loss of a
    # fold is then that of all rows less that of the training rows.
    coupled: ClassVar[bool] = False

    @property
    def outcome(self) -> str | None:
        """What it predicts, which names its measures in `performance.py`; None if it has none."""
        return None

    def check_sample(self, sample: Sample) -> None:
        """Refuse data from which this kind of model can learn nothing."""

    def check_held_out(self, design: Design, rows: Rows) -> None:
        """Refuse validation rows that cannot tell one model from another."""

    def check_rule(self, rule: Rule) -> None:
        """Refuse a criterion that this kind of model does not have."""
        if rule.criterion in ("f", "cp", "adjr2"):
            thresholds = " (f_enter, f_remove)" * (rule.criterion == "f")
            raise InputError(
                f"family: criterion={rule.criterion!r}{thresholds} is for least squares and does "
                f"not apply to {self.title}. Use 'aic', 'aicc', 'bic', a penalty, or 'p' with "
                "p_enter and p_remove."
            )

    def check_testing(self) -> None:
        """Refuse a test or a covariance that this kind of model does not have."""
        if self.testing.cov_type in ("HC2", "HC3") and not self.has_leverage:
            raise InputError(
                f"cov_type={self.testing.cov_type!r} needs each row's leverage, which "
                f"{self.title} does not define. Use 'HC0', 'HC1' or 'cluster'."
            )

    def criteria(self, sample: Sample) -> Criteria:
        """How models of this sample are compared and tested."""
        return Criteria(sample.reduction.nobs, sample.reduction.nobs)

    def total_weight(self, rows: Rows) -> float:
        """What the loss on some rows is divided by, to give their mean error."""
        return float(len(rows) if rows.combined_weights is None else rows.combined_weights.sum())

    def spelled(self, design: Design, terms: Iterable[int]) -> str:
        """The formula of some terms."""
        left = design.formula.variables[design.formula.response].code
        return f"{left} ~ {design.spelled_terms(terms)}"

    @abstractmethod
    def engine(self, sample: Sample) -> Engine:
        """A new engine, at the model of no terms."""

    @abstractmethod
    def parameters(self, sample: Sample, engine: Any) -> Parameters:
        """The estimates of the model at which one of its engines stands."""

    @abstractmethod
    def held_out_losses(
        self, design: Design, rows: Rows, predictors: Floats, ancillary: list[Floats]
    ) -> Iterable[float]:
        """The total loss of each of several fitted models on some rows.

        `predictors` is by model, equation and row, and does not include the offset.
        """

    @abstractmethod
    def fit(self, sample: Sample, terms: list[int], found: Fit) -> ModelFit:
        """The full fit of some terms, of which `found` is the search's account."""
