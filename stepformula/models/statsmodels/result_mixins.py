"""The methods that our subclasses of statsmodels' results share.

statsmodels reads new data, and hypotheses such as "x1 = x2", with patsy or formulaic, which
do not know every formula that a search accepts. These methods do that reading themselves, and
then call statsmodels' method with plain columns or matrices. They also escape names in summaries.

`StepResults` offers every public name of these classes to the user, so any further method here
must start with an underscore.
"""

import copy
from typing import Any, Self

import numpy as np
import pandas as pd
from patsy.constraint import linear_constraint
from statsmodels.genmod.generalized_linear_model import GLM

from stepformula.core.arrays import Floats
from stepformula.display.summary_tables import escape_summary
from stepformula.models.fits.model_fit import ModelFit
from stepformula.models.prediction.new_rows import read_new_rows
from stepformula.models.statsmodels.escape_names import ContrastResults, DiscreteMargins


class FormulaMixin:
    """The methods of a statsmodels result that read new data or names, or that print names."""

    model: Any  # the statsmodels model, which the result's own class sets

    def predict(self, exog: Any = None, transform: bool = True, *args: Any, **kwargs: Any) -> Any:
        """Predict as statsmodels does. A GLM uses the formula's offset unless it is given one."""
        # A GLM's first two further arguments are the exposure and the offset.
        read_offset = isinstance(self.model, GLM) and not has_offset_argument(args[:2], kwargs)
        exog, offset = self._read_exog(exog, transform, read_offset)
        has_positional_offset = len(args) > 1
        if offset is not None and has_positional_offset:
            args = (args[0], offset, *args[2:])
        elif offset is not None:
            kwargs["offset"] = offset
        transform = False  # `exog` is now the model's columns
        return super().predict(exog, transform, *args, **kwargs)  # type: ignore[misc]

    def t_test(self, r_matrix: Any, *args: Any, **kwargs: Any) -> ContrastResults:
        """Test each of some linear hypotheses, as statsmodels does."""
        hypotheses = self._read_hypotheses(r_matrix)
        return ContrastResults.of(super().t_test(hypotheses, *args, **kwargs))  # type: ignore[misc]

    def wald_test(self, r_matrix: Any, *args: Any, **kwargs: Any) -> Any:
        """Test some linear hypotheses jointly, as statsmodels does."""
        hypotheses = self._read_hypotheses(r_matrix)
        return super().wald_test(hypotheses, *args, **kwargs)  # type: ignore[misc]

    def summary(self, *args: Any, **kwargs: Any) -> Any:
        """Return statsmodels' summary, with the names escaped."""
        return escape_summary(super().summary(*args, **kwargs))  # type: ignore[misc]

    def summary2(self, *args: Any, **kwargs: Any) -> Any:
        """Return statsmodels' second form of summary, with the names escaped."""
        return escape_summary(super().summary2(*args, **kwargs))  # type: ignore[misc]

    def _selected_fit(self) -> ModelFit:
        """Return the fit that this result was built from."""
        return self.model.data.model_spec.fit

    def _read_exog(
        self, exog: Any, transform: bool, read_offset: bool
    ) -> tuple[Any, Floats | None]:
        """Turn the user's new data into the model's columns.

        Parameters
        ----------
        exog, transform
            The arguments of statsmodels' `predict`. If `exog` is None or `transform` is false,
            there is nothing to read, and `exog` is returned as it is.
        read_offset
            Whether to compute the formula's offset from the new data.

        Returns
        -------
        columns : DataFrame
            The columns, with NaN in an incomplete row.
        offset : array or None
            The offset, if it was asked for and the formula has one.
        """
        if exog is None or not transform:
            return exog, None

        fit = self._selected_fit()
        design = fit.sample.design
        needed_columns = design.formula.columns_of(design.formula.variables_of(fit.terms))
        if isinstance(exog, pd.Series) and str(exog.name) in needed_columns:
            exog = exog.to_frame()  # the Series is one column, and not one row
        rows = read_new_rows(fit, exog, offsets=read_offset)

        values = np.full((len(rows.frame), len(fit.column_names)), np.nan)
        complete_rows = rows.select_used(np.arange(len(values)))
        values[complete_rows] = rows.matrix(design, fit.column_products).T
        table = pd.DataFrame(values, index=rows.frame.index, columns=fit.column_names, copy=False)
        # statsmodels' Cox and ordinal models take no column of ones.
        first_column = 1 if fit.model.absorbs_intercept else 0
        return table.iloc[:, first_column:], rows.offset

    def _read_hypotheses(self, hypotheses: Any) -> Any:
        """Turn hypotheses in text into the pair (R, q) of R b = q. Return any others unchanged."""
        texts = [hypotheses] if isinstance(hypotheses, str) else hypotheses
        if not isinstance(texts, list) or not texts or not isinstance(texts[0], str):
            return hypotheses

        # statsmodels names a multinomial model's parameter by its class and its column.
        names = [
            name if isinstance(name, str) else "y{}_{}".format(*name)
            for name in self.model.data.cov_names
        ]
        constraint = linear_constraint(hypotheses, names)
        return constraint.coefs, constraint.constants

    def _without_formula(self) -> Self:
        """Return a copy of these results whose model has no formula, and so takes plain columns.

        This is needed because some routes through statsmodels' `get_prediction` forget that they
        were given transform=False.
        """
        results = copy.copy(self)
        results.model = copy.copy(self.model)
        del results.model.formula
        return results


class MarginsMixin:
    """The method of those statsmodels results that have marginal effects."""

    def get_margeff(self, *args: Any, **kwargs: Any) -> DiscreteMargins:
        """Return statsmodels' marginal effects, with a summary that escapes the names."""
        return DiscreteMargins.of(super().get_margeff(*args, **kwargs))  # type: ignore[misc]


def has_offset_argument(args: tuple[Any, ...], kwargs: dict[str, Any]) -> bool:
    """Return whether the user passed an offset or an exposure, as one of `args` or by keyword."""
    return any(value is not None for value in (*args, kwargs.get("exposure"), kwargs.get("offset")))
