"""The part of `StepResults` whose tests allow for the selection. `selective` does the computing."""

import pandas as pd

from stepformula.results.interface.base import ResultBase


class SelectiveTests(ResultBase):
    """Tests and intervals that are conditional on the search, for a linear model."""

    def selective_inference(self, alpha: float = 0.05, scale: float | None = None) -> pd.DataFrame:
        """Return p-values and intervals that allow for the search, for a linear model.

        Parameters
        ----------
        alpha : float
            The intervals cover with probability 1 - alpha, given the terms that were selected.
        scale : float, optional
            The error variance, if it is known. By default it is the `scale` of `step`. Without
            either, the tests allow for an unknown variance.

        Returns
        -------
        DataFrame
            By coefficient: coef, p_value, ci_lower, ci_upper and naive_p_value.

        Examples
        --------
        >>> from stepformula import datasets, step
        >>> result = step("y ~ .", datasets.hald())
        >>> result.selective_inference().p_value.round(3).to_dict()
        {'Intercept': 0.004, 'x1': 0.001, 'x2': 0.109, 'x4': 0.83}
        """
        from stepformula.selective import selective_inference

        return selective_inference(
            self._problem, self._fit, self._path, self._outcome.choice, alpha, scale
        )

    def selective_anova(self, scale: float | None = None) -> pd.DataFrame:
        """Test each selected term as a whole, allowing for the search, for a linear model.

        A term is tested after all the others that do not contain it, as in `anova(typ=2)`.

        Parameters
        ----------
        scale : float, optional
            The error variance, if it is known, as in `selective_inference`.

        Returns
        -------
        DataFrame
            By term: df, sum_sq, p_value and naive_p_value.

        Examples
        --------
        >>> from stepformula import datasets, step
        >>> result = step("y ~ poly(x1, 2) + x2 + x3 + x4", datasets.hald(), f_enter=4)
        >>> result.selective_anova().df.to_dict()
        {'poly(x1, 2)': 2, 'x4': 1}
        """
        from stepformula.selective import selective_anova

        return selective_anova(self._problem, self._fit, self._path, self._outcome.choice, scale)
