"""Small real data sets for the examples. Each loader names the source of its data."""

from importlib import resources

import pandas as pd

__all__ = ["hald", "oxygen", "pbc", "penguins", "salamanders"]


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


def pbc() -> pd.DataFrame:
    """Load the Mayo Clinic's data on survival with primary biliary cholangitis, a liver disease.

    The first 312 patients took part in a randomised trial of D-penicillamine. The other 106 did
    not, and lack many of the measurements.

    Returns
    -------
    DataFrame
        A fresh copy, 418 rows, with these columns:

        - ``time``, ``status``: days of follow-up, which ended "censored", "transplant" or "dead"
        - ``trt``: "placebo", which is the reference level, or "penicillamine"
        - ``age``, ``sex``: age is in years
        - ``ascites``, ``hepato``, ``spiders``: whether the patient had ascites, an enlarged liver,
          or malformed blood vessels in the skin
        - ``edema``: "absent", "present" (untreated, or successfully treated) or "resistant" to
          diuretics
        - ``bili``, ``chol``, ``trig``: bilirubin, cholesterol and triglycerides, in mg/dl
        - ``albumin``: in g/dl
        - ``copper``: in the urine, in micrograms a day
        - ``alk_phos``, ``ast``: alkaline phosphatase and aspartate aminotransferase
        - ``platelet``, ``protime``: the platelet count, and the standardised clotting time
        - ``stage``: the histologic stage, from 1 to 4

    References
    ----------
    Dickson, E., Grambsch, P., Fleming, T., Fisher, L. and Langworthy, A. (1989). *Cirrhosis
    Patient Survival Prediction*. UCI Machine Learning Repository, doi:10.24432/C5R02G, under the
    licence CC BY 4.0. The values are those of R's survival package. Here the codes are replaced by
    words, the ages are rounded and the case number is left out.

    Examples
    --------
    >>> from stepformula import datasets
    >>> datasets.pbc().iloc[:2, :5]
       time    status            trt    age     sex
    0   400      dead  penicillamine  58.77  female
    1  4500  censored  penicillamine  56.45  female
    """
    patients = _read_packaged_csv("pbc.csv")
    return patients.astype({"trt": pd.CategoricalDtype(["placebo", "penicillamine"])})


def penguins() -> pd.DataFrame:
    """Load the sizes of adult penguins of three species near Palmer Station, Antarctica.

    Returns
    -------
    DataFrame
        A fresh copy, 344 rows, with the columns ``species``, ``island``, ``bill_length_mm``,
        ``bill_depth_mm``, ``flipper_length_mm``, ``body_mass_g``, ``sex`` and ``year``. Eleven
        penguins have no recorded sex, and two of those were not measured.

    References
    ----------
    Gorman, K. B., Williams, T. D. and Fraser, W. R. (2014). *PLoS ONE* 9(3), e90081. The data is
    from Palmer Station Antarctica LTER, as R's palmerpenguins package has it, under CC0.

    Examples
    --------
    >>> from stepformula import datasets
    >>> datasets.penguins().iloc[:2, :4]
      species     island  bill_length_mm  bill_depth_mm
    0  Adelie  Torgersen            39.1           18.7
    1  Adelie  Torgersen            39.5           17.4
    """
    return _read_packaged_csv("penguins.csv")


def salamanders() -> pd.DataFrame:
    """Load counts of salamanders in 23 streams, some of them affected by coal mining.

    Each stream was visited four times, so the rows of one ``site`` are not independent.

    Returns
    -------
    DataFrame
        A fresh copy, 644 rows, with these columns:

        - ``site``, ``visit``: the stream, and the number of the visit
        - ``mined``: whether mountaintop removal mining affects the stream
        - ``cover``: the amount of cover in the stream, standardised
        - ``days_since_rain``, ``water_temp``, ``day_of_year``: at the visit, each standardised
        - ``species``: a code for the species, and for some its stage of life
        - ``count``: the number of salamanders seen

    References
    ----------
    Price, S. J., Muncy, B. L., Bonner, S. J., Drayer, A. N. and Barton, C. D. (2016). *Journal of
    Applied Ecology* 53, 459-468. The data is at Dryad, doi:10.5061/dryad.5m8f6, under CC0. The
    values are those of R's glmmTMB package, rounded to four decimals, with longer column names.

    Examples
    --------
    >>> from stepformula import datasets
    >>> datasets.salamanders().loc[:1, ["site", "mined", "species", "count"]]
       site mined species  count
    0  VF-1   yes      GP      0
    1  VF-2   yes      GP      0
    """
    return _read_packaged_csv("salamanders.csv")


def _read_packaged_csv(file_name: str) -> pd.DataFrame:
    with resources.files(__name__).joinpath(file_name).open("rb") as file:
        return pd.read_csv(file)
