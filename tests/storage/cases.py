"""Data, results of many kinds, and the comparison of a result with its reloaded self."""

import io
import pickle
from functools import cache

import numpy as np
import pandas as pd
import patsy
import statsmodels.api as sm
from scipy import special, stats

from stepformula import step


def sample(rows=90, seed=0):
    """A table that the caller is free to change."""
    return _simulate(rows, seed).copy()


@cache
def _simulate(rows, seed):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({name: rng.uniform(1, 4, rows) for name in ("x", "z", "u", "w")})
    data["g"] = rng.permutation(np.resize(["a", "b", "c"], rows))
    data["h"] = pd.Categorical(rng.permutation(np.resize(["lo", "hi"], rows)), ["lo", "hi"])
    signal = np.sin(data.x) + 0.4 * data.z + (data.g == "b") * (1 + (data.h == "hi"))
    data["y"] = 2 + signal + rng.normal(0, 0.3, rows)
    data["count"] = rng.poisson(np.exp(signal / 2) * data.w)
    data["event"] = np.where(rng.random(rows) < special.expit(signal - 2), "yes", "no")
    data["n"] = rng.integers(0, 4, rows)
    data.loc[3, "z"] = np.nan
    return data


def new_rows():
    return sample().iloc[:12].assign(x=np.linspace(1.5, 3.5, 12))


_F, _L = sm.families, sm.families.links
NAMES = {
    "special": special,
    "expit": special.expit,
    "normal": stats.norm,
    "spline": patsy.bs,
    "by_sum": patsy.Sum(omit="a"),
    "matrix": patsy.ContrastMatrix([[1, 0], [-1, 1], [0, -1]], ["[ab]", "[bc]"]),
    "knots": np.array([2.0, 3.0]),
    "score": {"a": 1.0, "b": 5.0, "c": 2.0},
}
_FULL = {"start": "full", "max_steps": 0}
CASES = {
    "factors": ("y ~ x + z + u + g * h", {}),
    "no intercept": ("y ~ 0 + g + h + g:x", {"hierarchy": False, **_FULL}),
    "contrasts": ("y ~ C(g, Treatment('b')) * C(h, Helmert) + C(n, Poly)", _FULL),
    "contrast object": ("y ~ C(g, by_sum) + x", _FULL),
    "contrast matrix": ("y ~ C(g, matrix) + x", _FULL),
    "splines": ("y ~ bs(x, knots=knots) + cr(z, df=3, constraints='center') + g", _FULL),
    "cyclic": ("y ~ 0 + cc(x, df=4) + spline(u, df=4)", _FULL),
    "tensor": ("y ~ te(cr(x, df=3), cc(u, df=3), constraints='center')", _FULL),
    "polynomials": ("log(y) ~ poly(x, 3) + poly(u, 2, raw=True) + scale(z) + center(w)", _FULL),
    "libraries": ("y ~ special.erf(x) + expit(z) + normal.cdf(u) + I(g.map(score))", _FULL),
    "weights": ("y ~ force(u) + exclude(n) + x + z + g", {"weights": "w", "criterion": "cp"}),
    "counts": ("y ~ x + z + u + g", {"freq_weights": "n", "direction": "backward", "f_enter": 3}),
    "collinear": ("y ~ x + I(2 * x) + z", {"tolerance": 1e-6, "criterion": 3.5, "engine": "qr"}),
    "empty": ("y ~ u", {"f_enter": 1e6}),
    "logistic": ("event ~ x + z + g", {"family": "binomial", "p_enter": 0.1}),
    "probit": ("event ~ x + z + g", {"family": _F.Binomial(_L.Probit())}),
    "cdf link": ("event ~ x + z + g", {"family": _F.Binomial(_L.CDFLink(stats.t(5, scale=2)))}),
    "poisson": ("count ~ x + z + g + offset(log(w))", {"family": "poisson"}),
    "negative binomial": ("count ~ x + z + g", {"family": _F.NegativeBinomial(alpha=0.3)}),
    "tweedie": ("y ~ x + z + g", {"family": _F.Tweedie(_L.Power(0.5), var_power=1.4, eql=True)}),
    "gamma": ("y ~ x + z + g", {"family": _F.Gamma(_L.Log()), "weights": "w"}),
}


def run(case):
    formula, options = CASES[case]
    return step(formula, sample(), eval_env=NAMES, **options)


class _Strict(pickle.Unpickler):
    def find_class(self, module, name):
        assert (module, name) == ("stepformula.storage", "restore")
        return super().find_class(module, name)


def reloaded(result):
    """Through a pickle, which may name one function and nothing else."""
    return _Strict(io.BytesIO(pickle.dumps(result))).load()


def assert_same(found, expected, new=None):
    for name in ("selected", "formula", "stop_reason", "nobs", "df_resid"):
        assert getattr(found, name) == getattr(expected, name)
    for name in ("params", "bse", "status", "resid", "fittedvalues"):
        pd.testing.assert_series_equal(getattr(found, name), getattr(expected, name), rtol=1e-11)
    for name in ("history", "candidates"):
        pd.testing.assert_frame_equal(getattr(found, name), getattr(expected, name), rtol=1e-11)
    pd.testing.assert_frame_equal(found.add1(), expected.add1(), rtol=1e-9)
    pd.testing.assert_series_equal(found.predict(new), expected.predict(new), rtol=1e-11)
