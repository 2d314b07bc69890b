"""Write firthmodels.csv: that package's tests and profile intervals for the cases below.

    python tests/firth/make_firthmodels.py

Needs firthmodels (0.8.2 wrote the file) and patsy. The tests read only the file.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import patsy

HERE = Path(__file__).parent
CASES = [
    ("endometrial", "HG ~ NV + PI + EH", "", ""),
    ("sparse", "y ~ x + z + a + b", "", ""),
    ("sparse", "y ~ x + a * b", "", ""),
    ("sparse", "y ~ 0 + a + x", "", ""),
    ("sparse", "y ~ x + a", "w", "shift"),
    ("sparse", "split ~ x + z", "", ""),
]


def fit_case(name, formula, weights, offset):
    from firthmodels import FirthLogisticRegression

    data = pd.read_csv(HERE / f"{name}.csv")
    response, columns = patsy.dmatrices(formula, data)
    model = FirthLogisticRegression(fit_intercept=False, max_iter=5000, gtol=1e-6, xtol=1e-6)
    model.fit(
        np.asarray(columns),
        np.ravel(response),
        sample_weight=data[weights].to_numpy() if weights else None,
        offset=data[offset].to_numpy() if offset else None,
    )
    assert model.converged_
    limits = model.conf_int(method="pl", max_iter=5000, tol=1e-9)
    return pd.DataFrame(
        {
            "data": name,
            "formula": f"{formula} + offset({offset})" if offset else formula,
            "weights": weights,
            "name": columns.design_info.column_names,
            "coef": model.coef_,
            "p_value": model.lrt().lrt_pvalues_,
            "lower": limits[:, 0],
            "upper": limits[:, 1],
            "penalised_llf": model.loglik_,
        }
    )


if __name__ == "__main__":
    pd.concat(fit_case(*case) for case in CASES).to_csv(HERE / "firthmodels.csv", index=False)
