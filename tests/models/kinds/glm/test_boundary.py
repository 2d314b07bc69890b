"""Optima on the edge of a link's range, against a general constrained optimiser."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import optimize

from stepformula import step

families, links = sm.families, sm.families.links
pytestmark = pytest.mark.filterwarnings("ignore:.*(boundary|edge of|does not respect)")
# A family, the range of its predictor, and a mean that presses against that range.
KINDS = {
    "log binomial": (families.Binomial, links.Log, (-np.inf, 0), lambda s: np.exp(s - 0.6)),
    "identity binomial": (families.Binomial, links.Identity, (0, 1), lambda s: 0.5 + s),
    "identity poisson": (families.Poisson, links.Identity, (0, np.inf), lambda s: 1 + 3 * s),
}


def simulate(kind, seed):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"a": rng.normal(size=600), "b": rng.normal(size=600)})
    mean = KINDS[kind][3](0.25 * data.a - 0.15 * data.b)
    y = rng.poisson(mean.clip(0)) if "poisson" in kind else rng.random(600) < mean
    return data.assign(y=1.0 * y, t=rng.uniform(-0.05, 0, 600), w=rng.integers(1, 4, 600))


def least_deviance(family, limits, data, offset, weights):
    x, y = sm.add_constant(data[["a", "b"]]).to_numpy(), data.y.to_numpy()
    inside = limits[0] + 1e-10, limits[1] - 1e-10

    def deviance(beta):
        mean = family.link.inverse(np.clip(x @ beta + offset, *inside))
        return family.deviance(y, mean, weights) / 1000

    walls = optimize.LinearConstraint(x, inside[0] - offset, inside[1] - offset)
    start = [family.link(y.mean()), 0, 0]
    found = optimize.minimize(deviance, start, method="SLSQP", constraints=walls, tol=1e-13)
    return 1000 * found.fun


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("seed", "extras"), [(0, False), (1, True), (2, False)])
def test_an_optimum_on_the_boundary_is_reached(kind, seed, extras):
    data, (make, link, limits, _) = simulate(kind, seed), KINDS[kind]
    family = make(link(), check_link=False)
    result = step(
        "y ~ a + b" + " + offset(t)" * extras,
        data,
        family=family,
        freq_weights="w" if extras else None,
        direction="backward" if seed == 2 else "both",
    )
    offset, weights = (data.t.to_numpy(), data.w.to_numpy()) if extras else (0.0, 1.0)
    expected = least_deviance(family, limits, data, offset, weights)
    assert result.selected == ["a", "b"]
    assert expected - 0.01 < result.deviance < expected + 1e-5
    assert result.history.deviance.iloc[-1] == pytest.approx(result.deviance, abs=1e-7)


def test_a_tweedie_family_of_power_zero_admits_negative_means():
    data = simulate("log binomial", 0)
    data["y"] += data.a - 3
    family = families.Tweedie(links.Identity(), var_power=0)
    result = step("y ~ a + b", data, family=family)
    expected = smf.ols("y ~ a + b", data).fit()
    np.testing.assert_allclose(result.params, expected.params, 1e-9)
    np.testing.assert_allclose(result.bse, expected.bse, 1e-9)
