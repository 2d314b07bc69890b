"""R's names and habits: how patsy spells them, or what to write in their place."""

from functools import cache
from typing import Any

import numpy as np

from stepformula.formula import functions, transforms
from stepformula.formula.tokens import CLOSERS, OPENERS, Source, Token

_NUMPY = ("log", "log2", "log10", "log1p", "exp", "expm1", "sqrt", "sin", "cos", "tan", "floor")
FUNCTIONS = {name: f"np.{name}" for name in _NUMPY} | {
    "ceiling": "np.ceil",
    "ifelse": "np.where",
    "pmin": "np.minimum",
    "pmax": "np.maximum",
    "factor": "C",
    "as.factor": "C",
    "c": "[",
}
CONSTANTS = {"TRUE": "True", "FALSE": "False", "pi": "np.pi"}
FLAGS = {"T": "True", "F": "False"}  # only as in raw=T: elsewhere it may be a missing column
PATSY = ("I", "C", "Treatment", "Sum", "Helmert", "Diff", "Poly", "ContrastMatrix")
CALLABLE = (*FUNCTIONS, *transforms.NAMES, *PATSY)
# Python's own names that, unless they are called, are far more likely a column that is missing.
LIKELY_COLUMNS = ("id", "type", "range", "format", "filter", "input", "open", "set", "bin", "sum")

_CONTRASTS = {"sum": "Sum", "helmert": "Helmert", "poly": "Poly", "treatment": "Treatment"}
ADVICE = {
    "strata": "strata() belongs to survival models, whose response is Surv(time, status).",
    "ns": "R's ns() is not available; cr(x, df=4, constraints='center') is a natural spline.",
    "s": "there are no penalised smooths. Use a spline of fixed size, as in bs(x, df=5).",
    "relevel": "set a reference level with C(x, Treatment('level')).",
    "ordered": "for R's coding of an ordered factor, write C(x, Poly).",
    "as.numeric": "write x.astype(float), or convert the column beforehand with pd.to_numeric.",
    "cut": "use pd.cut(x, bins), with pandas imported as pd.",
    "mean": "to subtract a column's mean, write center(x).",
    "sd": "to divide by a column's standard deviation, write standardize(x).",
    "is.na": "write x.isna().",
    **{f"contr.{r}": f"patsy calls this contrast {ours}." for r, ours in _CONTRASTS.items()},
    **{
        mark: f"{mark}() takes whole terms, and cannot stand inside an expression."
        for mark in ("force", "exclude", "offset")
    },
}
_NOT_PYTHON = {
    "$": "name a column alone, without its table and '$'.",
    "!": "Python negates with '~', as in I(~(x > 0)).",
    "%%": "Python's remainder is '%', as in I(x % 2).",
    "%/%": "Python's whole division is '//', as in I(x // 2).",
    "%in%": "inside an expression, write x.isin(['a', 'b']).",
}
_AT_THE_TOP = {
    ",": "join terms with '+', not with commas.",
    "|": "there are no random effects or groups. For a logical 'or', write I(a | b).",
}
_COMPARISONS = frozenset(["<", ">", "<=", ">=", "==", "!="])


@cache
def built_in_names() -> dict[str, Any]:
    import patsy.builtins

    return {"np": np, "_r_": functions} | {name: getattr(patsy.builtins, name) for name in PATSY}


def is_ours(name: str, value: object) -> bool:
    """Whether the built-in meaning of a function wins over the caller's value for its name.

    It does when that value cannot be meant: a logger called `log`, `math.log`, `np.poly`.
    """
    if name not in CALLABLE:
        return False
    module = str(getattr(value, "__module__", None)).partition(".")[0]
    library = module in ("math", "numpy", "patsy", "sympy") or isinstance(value, np.ufunc)
    return library or not callable(value)


def check_operators(source: Source, tokens: list[Token]) -> None:
    """Refuse operators that Python lacks, or would read otherwise than R does."""
    if len(tokens) == 1 and tokens[0].kind == "string":
        raise source.error("put a column's name in back-ticks, not in quotes.", tokens[0])
    met: list[set[str]] = [set()]  # within each open bracket, since its last comma
    for at, token in enumerate(tokens):
        text = token.text
        if text in _NOT_PYTHON or (text in _AT_THE_TOP and len(met) == 1):
            raise source.error((_NOT_PYTHON | _AT_THE_TOP)[text], token)
        if text == "." and (not at or tokens[at - 1].text in (*OPENERS, ",")):
            raise source.error("the dot stands for terms, not for a value. Name a column.", token)
        if text in OPENERS:
            met.append(set())
        elif text in CLOSERS:
            met.pop()
        elif text == ",":
            met[-1].clear()
        elif text in _COMPARISONS or text in ("&", "|"):
            met[-1].add("comparison" if text in _COMPARISONS else "logic")
            if len(met[-1]) == 2:
                raise source.error(
                    "Python applies '&' and '|' before it compares. Put each comparison in "
                    "brackets, as in I((x > 0) & (z > 0)).",
                    token,
                )
