"""R's names: how each is spelled as patsy code, and which Python computes it.

The code is plain patsy wherever patsy and numpy have the same function. Elsewhere it keeps R's
spelling, so that it can always be read again here.
"""

import re
import sys
from functools import cache, partial, reduce
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from stepformula.errors import counted
from stepformula.formula import centring, functions, transforms
from stepformula.formula.precedence import Piece, filled, joined

T = TypeVar("T")
Arguments = list[tuple[str, Piece]]  # each with its keyword, or with ""

_SAME_IN_NUMPY = "log2 log10 log1p exp expm1 sqrt sin cos tan floor sinh cosh tanh sign trunc"
_INVERSES = "sin cos tan sinh cosh tanh"
# Functions of one argument. numpy would take a second one as the place to write its answer.
_NUMPY = {
    **{name: name for name in _SAME_IN_NUMPY.split()},
    **{f"a{name}": f"arc{name}" for name in _INVERSES.split()},
    **{"ceiling": "ceil", "is.finite": "isfinite"},
}
_SCIPY = {
    **{"gamma": "gamma", "lgamma": "gammaln", "digamma": "digamma"},
    **{"plogis": "expit", "qlogis": "logit", "pnorm": "ndtr", "qnorm": "ndtri"},
}
_CONTRASTS = {f"contr.{name.lower()}": name for name in ("Sum", "Helmert", "Poly", "Treatment")}
_OURS = {
    **{name: name for name in ("cbind", "interaction", "seq", "signif", "paste", "paste0")},
    **{name: name for name in ("substr", "nchar", "toupper", "tolower", "grepl")},
    **{"rowSums": "row_sums", "rowMeans": "row_means", "findInterval": "find_interval"},
    **{"as.numeric": "as_numeric", "as.double": "as_numeric", "as.character": "as_character"},
}
_SEQ_KEYWORDS = {"from": "from_", "length": "length_out"}
_RESHAPED = "c log atan2 ifelse pmin pmax xor is.na as.integer as.logical relevel round Surv"
_FACTORS = ("factor", "as.factor", "ordered", "as.ordered")
FUNCTIONS = (*_NUMPY, *_SCIPY, *_CONTRASTS, *_OURS, *_RESHAPED.split(), *_FACTORS)

CONSTANTS = {
    **{"TRUE": "True", "FALSE": "False", "NULL": "None", "pi": "np.pi", "Inf": "np.inf"},
    **{"NA": "np.nan", "NaN": "np.nan", "contr.SAS": "Treatment(-1)", **_CONTRASTS},
}
# Only as in raw=T, x == T or ifelse(x, T, F): elsewhere it may be a column that is missing.
FLAGS = {"T": "True", "F": "False"}
PATSY = ("I", "C", "Treatment", "Sum", "Helmert", "Diff", "Poly", "ContrastMatrix")
CALLABLE = (*FUNCTIONS, *transforms.NAMES, *PATSY)
# Python's own names that, unless they are called, are far more likely a column that is missing.
LIKELY_COLUMNS = ("id", "type", "range", "format", "filter", "input", "open", "set", "bin", "sum")
SURV_ARGUMENTS = ("time", "time2", "event")

ADVICE = {
    "s": "there are no penalised smooths. Use a spline of fixed size, as in ns(x, df=4).",
    "pspline": "there are no penalised smooths. Use a spline of fixed size, as in ns(x, df=4).",
    "cluster": "cluster() is not a term. Pass cov_type='cluster', cov_kwds={'groups': 'g'}.",
    "frailty": "there are no frailties. Use strata(g), or cov_type='cluster'.",
    "tt": "there is no tt(). Split the rows at the event times, and use Surv(start, stop, event).",
    "strata": "strata() belongs to survival models, whose response is Surv(time, status).",
    **{
        mark: f"{mark}() takes whole terms, and cannot stand inside an expression."
        for mark in ("force", "exclude", "offset")
    },
}
# numpy's functions of these names do what R's do, so one that the caller imported is used as it is.
_NUMPY_WILL_DO = (
    *centring.STATISTICS,
    "round",
    *["sinh", "cosh", "tanh", "sign", "trunc", "atan2"],
    *(f"a{name}" for name in _INVERSES.split()),
)
# Each is the function that R's name is read as in any case.
_NUMPY_UNDER_ANOTHER_NAME = {
    "ceiling": np.ceil,
    "ifelse": np.where,
    "pmax": np.maximum,
    "pmin": np.minimum,
    "xor": np.logical_xor,
}


@cache
def built_in_names() -> dict[str, Any]:
    """What the Python of every expression can use."""
    import patsy.builtins

    patsys = {name: getattr(patsy.builtins, name) for name in PATSY}
    return {"np": np, "pd": pd, "_r_": functions} | patsys


def is_ours(name: str, value: object) -> bool:
    """Whether the built-in meaning of a function wins over the caller's value for its name.

    It does when that value cannot be meant, as a logger called `log`. It also does when the value
    came with an import such as `from math import log` or `from numpy import *`. A function that
    the caller gave this name, as by `log = np.log10`, wins.
    """
    if name not in CALLABLE:
        return False
    if not callable(value) or str(getattr(value, "__module__", None)).startswith("sympy."):
        return True
    if name in _NUMPY_UNDER_ANOTHER_NAME and value is _NUMPY_UNDER_ANOTHER_NAME[name]:
        return True
    if any(value is _imported(module, name) for module in ("math", "patsy.builtins")):
        return True
    if any(value is _imported(module, name) for module in ("numpy", "scipy.special")):
        return name not in (*_NUMPY_WILL_DO, *_SCIPY)
    return False


def _imported(module: str, name: str) -> object:
    """What `from module import name` gives, or None if the caller cannot have done that."""
    return vars(sys.modules[module]).get(name) if module in sys.modules else None


def matched(given: list[tuple[str, T]], names: tuple[str, ...]) -> dict[str, T]:
    """Arguments by name as R matches them: keywords first, and then the others in order."""
    found = {name: value for name, value in given if name}
    unnamed = [value for name, value in given if not name]
    free = [name for name in names if name not in found]
    if len(unnamed) > len(free) or len(found) + len(unnamed) < len(given):
        raise ValueError(f"takes at most {counted(len(names), 'argument')}, each once")
    found |= dict(zip(free, unnamed))
    return {name: found.pop(name) for name in names if name in found} | found


def _exactly(given: Arguments, *names: str) -> list[Piece]:
    found = matched(given, names)
    if tuple(found) != names:
        raise ValueError(f"takes {counted(len(names), 'argument')}: {', '.join(names)}")
    return list(found.values())


def listed(given: Arguments) -> Piece:
    """A call's arguments as Python takes them: keywords last, and without dots in their names."""
    pieces = [value for name, value in given if not name]
    for name, value in given:
        if name:
            pieces.append(filled(f"{name.replace('.', '_')}={{}}", value))
    return joined(pieces, ", ")


def our_call(name: str, ours: str, given: Arguments) -> Piece:
    """A call that keeps R's spelling, and runs a function of the `functions` module."""
    given = [(_SEQ_KEYWORDS.get(k, k) if name == "seq" else k, value) for k, value in given]
    return filled(f"{name}({{}})", listed(given), python=f"_r_.{ours}({{}})")


def arguments_with_levels(name: str, given: Arguments, compared: bool) -> list[int]:
    """The arguments whose unlisted levels a call labels, numbers, ranks or crosses by place."""
    keywords = [keyword for keyword, _ in given]
    if name == "interaction":
        return [at for at, keyword in enumerate(keywords) if not keyword]
    if name in _FACTORS:
        unlisted = "levels" not in keywords and keywords.count("") <= 1
        ranked = compared and (name.endswith("ordered") or "ordered" in keywords)
        by_place = ranked or "labels" in keywords
        return [0] if by_place and unlisted and keywords[:1] in ([""], ["x"]) else []
    numbered = name in ("as.numeric", "as.double", "as.integer") and len(given) == 1
    code = given[0][1].code if numbered else ""
    return [0] if code.startswith("C(") and "levels" not in code else []


def r_call(name: str, given: Arguments) -> Piece:
    """A call of one of FUNCTIONS. A ValueError says what the function takes."""
    if name in _NUMPY:
        return filled(f"np.{_NUMPY[name]}({{}})", *_exactly(given, "x"))
    if name in _SCIPY:
        python = f"_r_.special({_SCIPY[name]!r}, {{}})"
        return filled(f"{name}({{}})", *_exactly(given, "x"), python=python)
    if name in _CONTRASTS:
        python = f"_r_.contrast({_CONTRASTS[name]!r}, {{}})"
        return filled(f"{name}({{}})", listed(given), python=python)
    if name == "cbind" and not all(keyword for keyword, _ in given):
        given = [("", value) for _, value in given]  # Python would move the named columns last
    if name in _OURS:
        return our_call(name, _OURS[name], given)
    return _factor(name, given) if name in _FACTORS else _reshaped(name, given)


def _reshaped(name: str, given: Arguments) -> Piece:
    match name:
        case "c":
            is_matrix = all(value.kind == "vector" for _, value in given)  # a contrast, by rows
            if not is_matrix and any(
                re.match(r"\[|(c|seq|quantile|np\.arange) ?\(", v.code) for _, v in given
            ):
                return our_call("c", "c", given)
            return filled("[{}]", listed(given), kind="vector")
        case "log" if len(given) > 1:
            return filled("np.divide(np.log({}), np.log({}))", *_exactly(given, "x", "base"))
        case "log":
            return filled("np.log({})", *_exactly(given, "x"))
        case "round" if any(keyword == "digits" for keyword, _ in given):
            return filled("np.round({}, {})", *_exactly(given, "x", "digits"))
        case "round":
            return filled("round({})", listed(given))
        case "atan2":
            return filled("np.arctan2({}, {})", *_exactly(given, "y", "x"))
        case "ifelse":
            return filled("np.where({}, {}, {})", *_exactly(given, "test", "yes", "no"))
        case "xor":
            return filled("np.logical_xor({}, {})", *_exactly(given, "x", "y"), kind="logical")
        case "pmin" | "pmax":
            return _extreme(name, given)
        case "is.na":
            (x,) = _exactly(given, "x")
            code = "{}.isna()" if x.kind == "column" else "is.na({})"
            return filled(code, x, python="_r_.is_na({})", kind="logical")
        case "as.integer":
            python = "np.trunc(_r_.as_numeric({}))"
            return filled("as.integer({})", *_exactly(given, "x"), python=python)
        case "as.logical":
            return filled("I(({}) != 0)", *_exactly(given, "x"), kind="logical")
        case "relevel":
            x, ref = _exactly(given, "x", "ref")
            word = re.fullmatch(r"['\"](?!TRUE|FALSE)[^\W\d].*", ref.code)  # and so not a number
            code = "C({}, Treatment({}))" if word and x.kind == "column" else "relevel({}, {})"
            return filled(code, x, ref, python="_r_.relevel({}, {})")
    found = matched(given, SURV_ARGUMENTS)
    if "time" not in found:
        raise ValueError("needs a time and an event, as in Surv(time, status)")
    return our_call(name, name, [("" if n in SURV_ARGUMENTS else n, v) for n, v in found.items()])


def _extreme(name: str, given: Arguments) -> Piece:
    options = {keyword: value.code for keyword, value in given if keyword}
    values = [value for keyword, value in given if not keyword]
    if not values or options not in ({}, {"na.rm": "True"}, {"na.rm": "False"}):
        raise ValueError("takes columns or numbers, and na.rm=TRUE or FALSE")
    function = f"f{name[1:]}" if options.get("na.rm") == "True" else f"{name[1:]}imum"
    pair = partial(filled, f"np.{function}({{}}, {{}})")
    return reduce(pair, values) if len(values) > 1 else filled("I({})", values[0])


def _factor(name: str, given: Arguments) -> Piece:
    """patsy's C() where it can do the same. It would take R's levels for a contrast."""
    keywords = {keyword for keyword, _ in given if keyword}
    second = given[1][1] if len(given) > 1 and not given[1][0] else Piece("", "")
    has_levels = second.kind == "vector" or re.match(r"(c|seq|np\.arange)\(", second.code)
    plain = not has_levels and keywords <= {"levels", "contrast"} and len(given) <= 3
    if plain and name.endswith("factor"):
        return filled("C({})", listed(given))
    if plain and not second.code:
        return filled("C({})", listed([*given, ("", Piece("Poly", "Poly"))]))
    found = matched(given, ("x", "levels", "labels"))
    if name.endswith("ordered"):
        found["ordered"] = Piece("True", "True")
    return our_call("factor", "factor", [("" if k == "x" else k, v) for k, v in found.items()])
