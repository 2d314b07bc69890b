"""The part of `StepResults` that predicts new rows. `models.prediction` does the computing."""

from typing import Any

import pandas as pd

from stepformula.data.memory.new_data import check_unseen_option
from stepformula.errors import InputError
from stepformula.models.fits.model_fit import POPULATION
from stepformula.models.fits.pooled_fit import PooledFit
from stepformula.models.prediction.linear_predictor import predict_linear
from stepformula.models.prediction.new_rows import rows_to_predict
from stepformula.options import check_choice
from stepformula.results.evaluate import evaluate_fits
from stepformula.results.interface.base import ResultBase, get_fit_attribute


class Predictions(ResultBase):
    """The selected model's predictions, with or without intervals."""

    def predict(
        self, new: Any = None, *, which: str | None = None, unseen: str = "raise", exog: Any = None
    ) -> Any:
        """Return the model's predictions for new rows, with NaN for a row that is incomplete.

        Parameters
        ----------
        new : DataFrame, dict or any other table, optional
            The rows to predict, which need only the columns of the selected terms and the offset.
            By default, the rows of the fit. For a pooled fit, those rows' linear predictors are
            averaged over the imputed tables.
        which : {"mean", "linear", "class", "risk", "population"}, optional
            By default the mean, which for ordinal and multinomial models is a table with each
            class's probability; "class" gives the likeliest class, for a binomial model too.
            "linear" gives the linear predictor, which is a Cox model's default, and "risk" gives
            its exponential. A mixed model adds the effects of each row's groups, which are 0 for a
            new group. "population" gives its mean without them, and needs no grouping column.
        unseen : {"raise", "average", "nan"}
            What a level that the fit never saw gives: an error, NaN, or the average of the linear
            predictors for the fitted levels, weighted by their shares of the fit's rows.
        exog
            statsmodels' name for `new`.

        Examples
        --------
        >>> from stepformula import datasets, step
        >>> result = step("y ~ .", datasets.hald(), f_enter=4)
        >>> result.predict({"x1": [7, 1], "x2": [26, 29]}).round(2).tolist()
        [80.07, 73.25]
        """
        which = self._fit.prediction_scales[0] if which is None else which
        check_choice("which", which, self._fit.prediction_scales)
        new = _new_or_exog(new, exog)
        if new is None and isinstance(self._fit, PooledFit):
            check_unseen_option(unseen)
            return self._fit.predict_imputed_rows(which)
        rows = rows_to_predict(self._fit, new, unseen, "predict()")
        index, predictor, _ = predict_linear(self._fit, rows, with_random=which != POPULATION)
        return self._fit.label_predictions(index, predictor, which)

    def predict_survival(
        self, new: Any = None, times: Any = None, *, unseen: str = "raise"
    ) -> pd.DataFrame:
        """Return a Cox model's probabilities that each row survives beyond some times.

        Parameters
        ----------
        new : DataFrame, dict or any other table, optional
            As for `predict`, with the columns of the strata too.
        times : number or list of numbers, optional
            By default, every time at which the fit saw an event.
        unseen : {"raise", "average", "nan"}
            As for `predict`. The average for an unseen stratum is that of the fitted strata's
            curves.

        Returns
        -------
        DataFrame
            A row for each row of `new`, and a column for each time. An incomplete row is NaN.

        Examples
        --------
        >>> from stepformula import step
        >>> data = {"t": [2, 3, 5, 7, 8, 9], "dead": [1, 1, 0, 1, 1, 0], "x": [3, 1, 2, 2, 0, 1]}
        >>> result = step("Surv(t, dead) ~ force(x)", data)
        >>> result.predict_survival({"x": [0, 3]}, [2, 7]).shape
        (2, 2)
        """
        return get_fit_attribute(self._fit, "predict_survival")(new, times, unseen)

    def get_prediction(
        self, new: Any = None, weights: Any = None, *, unseen: str = "raise", exog: Any = None
    ) -> Any:
        """Return predictions with standard errors and intervals, as statsmodels' method does.

        An ordinal or multinomial model has a line for each row and class.

        Parameters
        ----------
        new : DataFrame, dict or any other table, optional
            As for `predict`.
        weights : number, str or array, optional
            For a linear model: the precision weights of the new observations, or their column
            in `new`. By default 1, and for the rows of the fit their own.
        unseen : {"raise", "average", "nan"}
            As for `predict`. An interval is then for the average over the fitted levels, and does
            not allow for how far the new level may be from that.
        exog
            statsmodels' name for `new`.

        Examples
        --------
        >>> from stepformula import datasets, step
        >>> result = step("y ~ .", datasets.hald(), f_enter=4)
        >>> result.get_prediction({"x1": [7], "x2": [26]}).conf_int(obs=True).round(1).tolist()
        [[74.1, 86.1]]
        """
        rows = rows_to_predict(self._fit, _new_or_exog(new, exog), unseen, "get_prediction()")
        return self._fit.prediction_results(rows, weights)

    def evaluate(
        self, new: Any, *, unseen: str = "raise", weights: Any = None, freq_weights: Any = None
    ) -> pd.Series:
        """Return measures of how well the model predicts held-out rows, named as in `validate`.

        Numbers and counts get `rsquared` and `mse`. Binomial and multinomial models get `auc` and
        `brier`, and ordinal and Cox models `concordance`. All get `calibration_slope`.

        Parameters
        ----------
        new : DataFrame, dict or any other table
            The rows, with their response. Those that lack it or a selected term are left out, with
            a warning if they are more than a tenth.
        unseen : {"raise", "average", "nan"}
            As for `predict`. With "nan", a row with a level that the fit never saw is left out.
        weights, freq_weights : str or array, optional
            Those of the new rows. By default they are in the same column as the search's were.

        Examples
        --------
        >>> from stepformula import datasets, step
        >>> birds = datasets.penguins()
        >>> result = step("body_mass_g ~ species + flipper_length_mm", birds[birds.year < 2009])
        >>> result.evaluate(birds[birds.year == 2009]).round(2).to_dict()
        {'rsquared': 0.79, 'mse': 138870.06, 'calibration_slope': 1.11}
        """
        return evaluate_fits(
            self._problem,
            self._outcome.terms,
            [(1.0, self._fit)],
            new,
            unseen=unseen,
            weights=weights,
            freq_weights=freq_weights,
        )


def _new_or_exog(new: Any, exog: Any) -> Any:
    """Return the new rows, which the user may give under either name but not under both."""
    if new is not None and exog is not None:
        raise InputError("exog is another name for new. Give the new rows once.")
    return exog if new is None else new
