"""An identifier is refused before a likelihood model spends minutes on it."""

import numpy as np
import pandas as pd
import pytest

from stepformula import StepFormulaError, all_subsets, step
from stepformula.data import wide_terms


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
        ("y", "poisson"),
        ("y", "negbin"),
        ("y", "ordinal"),
        ("Surv(t, y > 0)", "cox"),
    ],
)
def test_the_other_kinds_refuse_it_too(left, family):
    with pytest.raises(StepFormulaError, match=r"'id' has 2,099 coefficients.*force\(id\)"):
        step(f"{left} ~ x + id", visits(2100), family=family)


def test_chunks_have_the_same_limit(monkeypatch):
    monkeypatch.setattr(wide_terms, "MOST_COEFFICIENTS", 5)
    data = visits(8, repeats=6)
    with pytest.raises(StepFormulaError, match="'id' has 7 coefficients"):
        step("y ~ x + id", lambda: iter([data[:20], data[20:]]), family="poisson")


@pytest.mark.parametrize(
    ("term", "options", "rank"),
    [
        ("force(id)", {"family": "poisson"}, 9),
        ("exclude(id)", {"family": "poisson"}, 2),
        ("id", {"family": "poisson", "freq_weights": np.full(48, 2)}, 9),
        ("id", {}, 9),
    ],
)
def test_what_the_limit_allows(term, options, rank, monkeypatch):
    monkeypatch.setattr(wide_terms, "MOST_COEFFICIENTS", 5)
    result = step(f"y ~ x + {term}", visits(8, repeats=6), start="full", max_steps=0, **options)
    assert len(result.params) == rank
