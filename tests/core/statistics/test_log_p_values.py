"""Far tails against R's pf and pchisq with log.p = TRUE (mpmath for 49 df, where R underflows)."""

import numpy as np
import pytest

from stepformula.core.statistics import log_p_values


@pytest.mark.parametrize(
    ("statistic", "df", "df_resid", "expected"),
    [
        (4.0, 1, 10, -2.6119943706725),
        (3000.0, 1, 1000000, -1501.9823005866),
        (100000.0, 3, 20000, -27721.193498403),
        (60.0, 49, 200000, -1341.42876220082),
        (1e30, 2, 40, -1321.6364103253),
    ],
)
def test_f(statistic, df, df_resid, expected):
    assert log_p_values.log_f_pvalue(np.array([statistic]), df, df_resid) == pytest.approx(
        [expected], rel=1e-9
    )


@pytest.mark.parametrize(
    ("statistic", "df", "expected"),
    [
        (4.0, 1, -3.0900371531221),
        (2000.0, 1, -1004.026741959),
        (100000.0, 7, -49974.151477891),
        (4000.0, 500, -1235.766179424),
    ],
)
def test_chi2(statistic, df, expected):
    assert log_p_values.log_chi2_pvalue(np.array([statistic]), df) == pytest.approx(
        [expected], rel=1e-9
    )
