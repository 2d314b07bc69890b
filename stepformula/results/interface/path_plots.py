"""The part of `StepResults` that plots the steps of the search. `plots/` does the drawing."""

from typing import TYPE_CHECKING

from stepformula.results import tables
from stepformula.results.interface.base import ResultBase

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class PathPlots(ResultBase):
    """The plots of the criterion and of the coefficients, step by step."""

    def plot_history(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the criterion at each step, on `ax` or on new matplotlib axes, and return them.

        If `choose` or `validation` picked the step, the held-out error is drawn instead.

        Examples
        --------
        >>> from stepformula import datasets, step
        >>> ax = step("y ~ .", datasets.hald()).plot_history()
        >>> ax.has_data()
        True
        """
        from stepformula.plots import path

        if self._outcome.choice is not None:
            measure = self._problem.model.held_out_error_name
            return path.plot_held_out_errors(self._outcome.history, measure, self._outcome.step, ax)
        rule = self._path.rule
        column = tables.deciding_column(self._problem.criteria, rule)
        return path.plot_history(self._outcome.history, column, rule, self._outcome.step, ax)

    def plot_coefficients(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the coefficients at each step, on `ax` or on new matplotlib axes, and return them.

        Up to a dozen are drawn as lines, and more as a heat map.

        Examples
        --------
        >>> from stepformula import datasets, step
        >>> ax = step("y ~ .", datasets.hald()).plot_coefficients()
        >>> ax.has_data()
        True
        """
        from stepformula.plots.coefficients import plot_coefficients

        table = self._outcome.standardised_coefficients()
        # Show a column of the data under its own name, and not as patsy quotes it.
        for variable in self._problem.sample.design.formula.variables:
            if not variable.is_expression and variable.code != variable.label:
                table.columns = [name.replace(variable.code, variable.label) for name in table]
        return plot_coefficients(table, self._fit.standardised_unit, self._outcome.step, ax)
