"""Two small textbook data sets for variable selection."""

from importlib import resources

import pandas as pd

__all__ = ["hald", "oxygen"]


def hald() -> pd.DataFrame:
    """Load Hald's data on the heat given off by setting cement.

    The four ingredients add up to nearly 100% in every row, so the predictors are close to
    collinear and different searches end at different models.

    Returns
    -------
    DataFrame
        A fresh copy, 13 rows. ``x1`` to ``x4`` are the percentages of four ingredients and ``y``
        is the heat in calories per gram.

    References
    ----------
    Hald, A. (1952). *Statistical Theory with Engineering Applications*. Wiley. The values are
    those of the example of the NAG Library's routine g02ef.

    Examples
    --------
    >>> from stepformula import datasets
    >>> datasets.hald().head(2)
        x1    x2    x3    x4     y
    0  7.0  26.0   6.0  60.0  78.5
    1  1.0  29.0  15.0  52.0  74.3
    """
    return _read_packaged_csv("hald.csv")


def oxygen() -> pd.DataFrame:
    """Load data on the oxygen uptake of dairy waste, sampled over 220 days.

    Returns
    -------
    DataFrame
        A fresh copy, 20 rows, with these columns:

        - ``DAY``: the day of the sample
        - ``BOD``: biological oxygen demand
        - ``TKN``: total Kjeldahl nitrogen
        - ``TS``: total solids
        - ``TVS``: total volatile solids
        - ``COD``: chemical oxygen demand
        - ``y``: log10 of the oxygen uptake

    References
    ----------
    Weisberg, S. (1985). *Applied Linear Regression*. Wiley. The values are those of the example
    of the NAG Library's routine g02ee.

    Examples
    --------
    >>> from stepformula import datasets
    >>> datasets.oxygen().head(2)
       DAY     BOD    TKN      TS   TVS     COD       y
    0  0.0  1125.0  232.0  7160.0  85.9  8905.0  1.5563
    1  7.0   920.0  268.0  8804.0  86.5  7388.0  0.8976
    """
    return _read_packaged_csv("oxygen.csv")


def _read_packaged_csv(file_name: str) -> pd.DataFrame:
    with resources.files(__name__).joinpath(file_name).open("rb") as file:
        return pd.read_csv(file)
