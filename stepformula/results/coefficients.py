"""What a linear and a generalised fit have in common: named coefficients and their errors."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from stepformula.core.arrays import Floats
from stepformula.core.engine import Fit
from stepformula.core.reduction import Reduction
from stepformula.errors import InputError
from stepformula.options import check_number
from stepformula.problem import Problem


class ModelFit(ABC):
    """Some terms, fitted in patsy's coding. Everything is computed when first asked for."""

    use_t: bool

    def __init__(self, problem: Problem, terms: list[int], found: Fit) -> None:
        """`found` is the search's own account of this model."""
        self.problem, self.terms, self.found = problem, terms, found
        self.subterms = problem.design.subterms(terms)
        self.pieces = [subterm.piece for subterm in self.subterms]
        self.names = [name for subterm in self.subterms for name in subterm.names]
        self.nobs = float(problem.reduction.nobs)
        self.df_resid = self.nobs - found.rank

    @property
    @abstractmethod
    def coefficients(self) -> Floats: ...

    @property
    @abstractmethod
    def root(self) -> Floats:
        """S such that the coefficients' covariance is scale * SS'."""

    @property
    @abstractmethod
    def scale(self) -> float: ...

    @property
    @abstractmethod
    def llf(self) -> float: ...

    def mean(self, predictor: Floats) -> Floats:
        """From the linear predictor, offset included, to the scale of the response."""
        return predictor

    def factor(self, reduction: Reduction) -> Floats:
        """A factor of this model's columns and the response."""
        design = self.problem.design
        positions = design.positions(self.pieces)
        if positions is not None:
            return reduction.uncentred(np.append(positions, -1))
        whole = reduction.uncentred()
        return np.column_stack([whole[:, :-1] @ design.recoding(self.pieces), whole[:, -1]])

    def basis(self, reduction: Reduction) -> Floats | None:
        """Independent columns with the same span, if the model's own are dependent."""
        if self.found.rank == len(self.names):
            return None
        standardised = self.problem.standardised
        engine = standardised.engine()
        engine.add(self.problem.scope.columns(self.terms))
        columns = [0] * standardised.intercept + engine.basis
        return reduction.uncentred(np.array(columns, dtype=np.intp))

    @cached_property
    def labels(self) -> pd.Index:
        return pd.Index(self.names)

    @cached_property
    def errors(self) -> Floats:
        return np.hypot.reduce(self.root, axis=1, initial=0.0) * np.sqrt(self.scale)

    @property
    def params(self) -> pd.Series:
        return pd.Series(self.coefficients, self.labels, copy=True)

    @property
    def bse(self) -> pd.Series:
        return pd.Series(self.errors, self.labels, copy=True)

    @property
    def tvalues(self) -> pd.Series:
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        lower = -self.tvalues.abs()
        return 2 * (special.stdtr(self.df_resid, lower) if self.use_t else special.ndtr(lower))

    def quantile(self, alpha: Any) -> float:
        """How many standard errors a two-sided interval reaches."""
        if not 0 < check_number("alpha", alpha) < 1:
            raise InputError(
                f"alpha: expected a number between 0 and 1, such as 0.05, not {alpha}."
            )
        tail = alpha / 2
        return -float(special.stdtrit(self.df_resid, tail) if self.use_t else special.ndtri(tail))

    def conf_int(self, alpha: float) -> pd.DataFrame:
        reach = self.quantile(alpha) * self.errors
        return pd.DataFrame(
            {0: self.coefficients - reach, 1: self.coefficients + reach}, self.labels
        )

    def cov_params(self) -> pd.DataFrame:
        return pd.DataFrame(self.scale * (self.root @ self.root.T), self.labels, self.labels)

    @property
    def aic(self) -> float:
        return -2 * self.llf + 2 * self.found.rank

    @property
    def bic(self) -> float:
        return -2 * self.llf + float(np.log(self.nobs)) * self.found.rank

    @cached_property
    def _predictor(self) -> Floats:
        rows = self.problem.rows_for("A value for each row")
        predictor = rows.combination(self.problem.design, self.pieces, self.coefficients)
        offset = rows.get("offset")
        return predictor if offset is None else predictor + offset

    @property
    def fittedvalues(self) -> pd.Series:
        index = self.problem.rows_for("fittedvalues").index
        return pd.Series(self.mean(self._predictor), index, copy=True)

    @property
    def resid(self) -> pd.Series:
        return self.problem.rows_for("resid").get("response") - self.fittedvalues
