"""The searches of cases.csv, and what R found for them."""

import re
from functools import cache
from pathlib import Path

import pandas as pd

from stepformula import step

HERE = Path(__file__).parent
CASES = pd.read_csv(HERE / "cases.csv", sep=";", index_col=0, dtype=str, keep_default_na=False)
_R = pd.read_csv(HERE / "reference.csv", skiprows=1, dtype={"name": str})


def load(name):
    if name == "anes96":
        from statsmodels.datasets import anes96

        return anes96.load_pandas().data
    return pd.read_csv(HERE / "data" / f"{name}.csv")


def from_r(case, what):
    return _R[(_R.case == case) & (_R.what == what)].set_index("name").value


def plain(name):
    """A term's or a coefficient's name, in a form that R's and ours share."""
    name = ":".join(map(str, name)) if isinstance(name, tuple) else name
    name = re.sub(r"""Q\(|\[T\.|[][()'"]""", "", name).replace("|", "/")
    return ":".join(sorted(name.split(":")))


def arguments(name):
    case = CASES.loc[name]
    options = {"family": case.family, "direction": case.direction, "criterion": case.criterion}
    options |= {"ties": case.ties} if case.ties else {}
    if case.weights:
        options["freq_weights" if case.weights == "Freq" else "weights"] = case.weights
    return f"{case.response} ~ {case.fixed} + {case.scope}", load(case.data), options


@cache
def searched(name):
    formula, data, options = arguments(name)
    return step(formula, data, **options)
