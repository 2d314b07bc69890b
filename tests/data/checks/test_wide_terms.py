"""An identifier is refused before a likelihood model spends minutes on it."""

import numpy as np
import pandas as pd
import pytest

from stepformula import StepFormulaError, all_subsets, step
from stepformula.data.checks import wide_terms


def visits(people, repeats=2, classes=4):
    rng = np.random.default_rng(0)
    rows = people * repeats
    names = [f"person {at // repeats}" for at in range(rows)]
    columns = {"id": names, "x": rng.normal(size=rows), "y": rng.integers(classes, size=rows)}
    return pd.DataFrame(columns).assign(t=rng.exponential(size=rows))


@pytest.mark.parametrize("term", ["id", "C(id)", "force(id)"])
@pytest.mark.parametrize("search", [step, all_subsets])
def test_a_multinomial_term_counts_its_coefficients_in_every_equation(search, term):
    with pytest.raises(StepFormulaError, match="2,097 coefficients in 3 equations.*is 2,000"):
        search(f"y ~ x + {term}", visits(700), family="multinomial")


@pytest.mark.parametrize(
    ("left", "family"),
    [
        ("y > 1", "binomial"),
        ("y > 0", "binomial"),
        ("I(y // 2)", "poisson"),
        ("I(y // 2)", "negbin"),
        ("y", "ordinal"),
        ("Surv(t, y > 1)", "cox"),
    ],
)
def test_the_other_kinds_refuse_it_where_it_separates(left, family):
    with pytest.raises(StepFormulaError, match=r"'id' has 2,099 coefficients.*force\(id\)"):
        step(f"{left} ~ x + id", visits(2100), family=family)


@pytest.mark.parametrize(
    ("term", "options", "rank"),
    [
        ("force(id)", {"family": "poisson"}, 9),
        ("exclude(id)", {"family": "poisson"}, 2),
        ("id", {"family": "poisson", "freq_weights": np.full(48, 2)}, 9),
        ("id", {"family": "poisson"}, 9),  # a panel in which no person's counts are all 0
        ("id", {}, 9),
    ],
)
def test_what_the_limit_allows(term, options, rank, monkeypatch):
    monkeypatch.setattr(wide_terms, "MAX_COEFFICIENTS", 5)
    result = step(f"y ~ x + {term}", visits(8, repeats=6), start="full", max_steps=0, **options)
    assert len(result.params) == rank
