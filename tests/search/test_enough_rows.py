"""A likelihood model with more columns than rows is refused as a start, as a linear one is."""

import numpy as np
import pandas as pd
import pytest

from stepformula import Stepper, cross_validate, stability, step

RNG = np.random.default_rng(0)
WIDE = pd.DataFrame(RNG.normal(size=(40, 7))).add_prefix("x")
WIDE["k"] = np.arange(40) % 3
TERMS = "(x0 + x1 + x2 + x3 + x4 + x5 + x6)^3"
KINDS = [
    (f"I(k > 0) ~ {TERMS}", "binomial"),
    (f"k ~ {TERMS}", "poisson"),
    (f"k ~ {TERMS}", "negbin"),
    (f"k ~ {TERMS}", "ordinal"),
    (f"k ~ {TERMS}", "multinomial"),
    (f"Surv(exp(x0 * x0), k > 0) ~ {TERMS}", "cox"),
    (f"Surv(exp(x0 * x0), k > 0) ~ {TERMS} + strata(k)", "cox"),
]


@pytest.mark.parametrize(("formula", "family"), KINDS)
@pytest.mark.parametrize("entry", [step, Stepper, stability, cross_validate])
def test_a_backward_search_is_refused(entry, formula, family):
    with pytest.raises(ValueError, match="start: the starting model has 63 columns for"):
        entry(formula, WIDE, family=family, direction="backward")


@pytest.mark.parametrize(("formula", "family"), KINDS)
def test_forced_terms_are_refused(formula, family):
    with pytest.raises(ValueError, match="^force: the forced terms leave no residual"):
        step(formula, WIDE, family=family, force=TERMS)


@pytest.mark.parametrize("rows", [18, 16])
def test_a_contingency_table_may_start_saturated(rows):
    cells = pd.MultiIndex.from_product([[*"pqr"], [*"stu"], [*"vw"]], names=[*"abc"])
    table = cells.to_frame(index=False).assign(count=np.arange(18) ** 2 % 11 + 5).head(rows)
    result = step("count ~ a*b*c", table, family="poisson", direction="backward")
    assert result.history.deviance[0] == pytest.approx(0, abs=1e-9)
