"""The bootstraps draw a Cox model's small strata whole, each copy as a stratum of its own."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from stepformula import StepFormulaError, stability, validate

FORMULA = "Surv(1, case) ~ force(x) + strata(group)"


def matched(sets, size, seed=0):
    """Sets with one case each, whose odds of being the case are exp(x)."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(sets, size))
    case = (x + rng.gumbel(size=x.shape)).argmax(axis=1)[:, None] == np.arange(size)
    group = np.arange(sets).repeat(size)
    return pd.DataFrame({"x": x.ravel(), "case": case.ravel() * 1, "group": group})


def refits(data, unit, count):
    """statsmodels' estimates on resamples of whole units, drawn as random_state=0 draws them."""
    rng, parts = np.random.default_rng(0), [part for _, part in data.groupby(unit)]
    for _ in range(count):
        drawn = rng.integers(len(parts), size=len(parts))
        copies = [parts[at].assign(group=parts[at].group + 1000 * k) for k, at in enumerate(drawn)]
        rows = pd.concat(copies, ignore_index=True)
        yield sm.PHReg(np.ones(len(rows)), rows[["x"]], rows.case, strata=rows.group).fit().params


def clustered(column):
    return {"cov_type": "cluster", "cov_kwds": {"groups": column}}


@pytest.mark.parametrize(
    ("sets", "size", "options", "unit"),
    [
        (40, 2, {}, "group"),
        (12, 20, {}, "group"),
        (40, 3, clustered("group"), "group"),
        (40, 3, clustered("person"), "group"),
        (40, 3, clustered("town"), "town"),
    ],
)
def test_resamples_are_refits_on_whole_sets(sets, size, options, unit):
    data = matched(sets, size)
    data = data.assign(person=data.index, town=data.group // 4)
    found = stability(FORMULA, data, 4, random_state=0, **options)
    assert_allclose(found.params, list(refits(data, unit, 4)), rtol=1e-6)


@pytest.mark.slow
def test_one_true_term_needs_no_shrinkage():
    validated = validate(FORMULA, matched(300, 2), 60, random_state=0)
    assert validated.table.corrected["calibration_slope"] == pytest.approx(1, abs=0.05)
    gaps = validated.calibration.apparent - validated.calibration.corrected
    assert gaps.abs().max() < 0.03


def test_frequencies_are_repeated_rows_beside_small_and_large_strata():
    large = matched(30, 2, seed=1).assign(group=-1)
    data = pd.concat([matched(25, 2), large], ignore_index=True)
    data["n"] = np.where(data.case, 1, 1 + data.index % 3)
    found = stability(FORMULA, data, 5, random_state=0, freq_weights="n")
    expected = stability(FORMULA, data.loc[data.index.repeat(data.n)], 5, random_state=0)
    assert_allclose(found.params, expected.params, rtol=1e-6)


def test_the_rows_of_a_few_large_strata_are_drawn_one_by_one():
    data = matched(60, 2).assign(group=lambda frame: frame.group % 2)
    assert stability(FORMULA, data, 10, random_state=0).params.x.round(6).nunique() == 10


def test_clusters_that_chain_all_sets_together_are_refused():
    data = matched(30, 2).assign(person=lambda frame: (frame.index + 1) // 2)
    with pytest.raises(StepFormulaError, match="60 of the 60 rows hang together"):
        stability(FORMULA, data, 2, **clustered("person"))
