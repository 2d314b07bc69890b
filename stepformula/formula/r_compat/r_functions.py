"""The R functions and constants that a formula may use, and the translation of each.

A call is translated into two texts (a `Fragment`): the Python that is run, and the code for the
patsy formula of a result. The code is plain patsy wherever patsy and numpy have the same
function. Elsewhere it keeps R's name, so that this package can always read it again.
In the Python, `_r_` is the module `implementations`: `nchar(s)` is run as `_r_.nchar(s)`.

To add an R function
--------------------
- If numpy or scipy.special has it, with one argument, add its name to `_NUMPY` or `_SCIPY`.
- If it is a numpy call with other arguments, add its name to `_REWRITTEN` and a case to
  `_rewrite_call`.
- Otherwise write it in `implementations.py`, or write it in `strings.py` or `factors.py` and import
  it there. Then add its name to `_IMPLEMENTED`. A keyword such as na.rm arrives as na_rm.

Such a function must compute each row from that row alone. One that estimates something from the
data, as scale() and poly() do, is a stateful transform, and belongs in `transforms`.
"""

import re
import sys
from functools import cache, partial, reduce
from typing import TypeVar

import numpy as np
import pandas as pd

from stepformula.errors import format_count
from stepformula.formula.r_compat import implementations
from stepformula.formula.r_compat.precedence import Fragment, fill_template, join_fragments
from stepformula.formula.transforms import catalogue, centring

T = TypeVar("T")
CallArguments = list[tuple[str, Fragment]]  # each with its keyword, or with ""

# Functions of one argument, with their names in numpy. A second argument is refused, because
# numpy would take it as the place to write its answer.
_NUMPY = {
    "log2": "log2",
    "log10": "log10",
    "log1p": "log1p",
    "exp": "exp",
    "expm1": "expm1",
    "sqrt": "sqrt",
    "sin": "sin",
    "cos": "cos",
    "tan": "tan",
    "floor": "floor",
    "sinh": "sinh",
    "cosh": "cosh",
    "tanh": "tanh",
    "sign": "sign",
    "trunc": "trunc",
    "asin": "arcsin",
    "acos": "arccos",
    "atan": "arctan",
    "asinh": "arcsinh",
    "acosh": "arccosh",
    "atanh": "arctanh",
    "ceiling": "ceil",
    "is.finite": "isfinite",
}
# Functions of one argument, with their names in scipy.special.
_SCIPY = {
    "gamma": "gamma",
    "lgamma": "gammaln",
    "digamma": "digamma",
    "plogis": "expit",
    "qlogis": "logit",
    "pnorm": "ndtr",
    "qnorm": "ndtri",
}
# R's contrasts, with their names in patsy.
_CONTRASTS = {
    "contr.sum": "Sum",
    "contr.helmert": "Helmert",
    "contr.poly": "Poly",
    "contr.treatment": "Treatment",
}
# Functions that this package implements, with their names in the module `implementations`.
_IMPLEMENTED = {
    "cbind": "cbind",
    "interaction": "interaction",
    "seq": "seq",
    "signif": "signif",
    "paste": "paste",
    "paste0": "paste0",
    "substr": "substr",
    "nchar": "nchar",
    "toupper": "toupper",
    "tolower": "tolower",
    "grepl": "grepl",
    "rowSums": "row_sums",
    "rowMeans": "row_means",
    "findInterval": "find_interval",
    "as.numeric": "as_numeric",
    "as.double": "as_numeric",
    "as.character": "as_character",
}
_SEQ_KEYWORDS = {"from": "from_", "length": "length_out"}
# Functions whose translation depends on their arguments, or reorders them.
_REWRITTEN = (
    "c",
    "log",
    "atan2",
    "ifelse",
    "pmin",
    "pmax",
    "xor",
    "is.na",
    "as.integer",
    "as.logical",
    "relevel",
    "round",
)
_FACTORS = ("factor", "as.factor", "ordered", "as.ordered")
FUNCTIONS = (*_NUMPY, *_SCIPY, *_CONTRASTS, *_IMPLEMENTED, *_REWRITTEN, "Surv", *_FACTORS)

# R's constants, with the Python for each. A contrast may be named without a call: C(g, contr.sum).
CONSTANTS = {
    "TRUE": "True",
    "FALSE": "False",
    "NULL": "None",
    "pi": "np.pi",
    "Inf": "np.inf",
    "NA": "np.nan",
    "NaN": "np.nan",
    "contr.SAS": "Treatment(-1)",
    **_CONTRASTS,
}
# T and F are constants only as in raw=T, x == T or ifelse(x, T, F). Elsewhere they may be the
# names of columns that the data lacks.
LOGICAL_ABBREVIATIONS = {"T": "True", "F": "False"}
PATSY_NAMES = ("I", "C", "Treatment", "Sum", "Helmert", "Diff", "Poly", "ContrastMatrix")
# Every function that a formula can call without the user defining it.
BUILT_IN_FUNCTIONS = (*FUNCTIONS, *catalogue.TRANSFORM_NAMES, *PATSY_NAMES)
# Python's own names that, unless they are called, are far more likely a column that is missing.
LIKELY_COLUMNS = ("id", "type", "range", "format", "filter", "input", "open", "set", "bin", "sum")
SURV_ARGUMENTS = ("time", "time2", "event")

# The error message for a call that is not supported, or not inside an expression.
ADVICE = {
    "s": "there are no penalised smooths. Use a spline of fixed size, as in ns(x, df=4).",
    "pspline": "there are no penalised smooths. Use a spline of fixed size, as in ns(x, df=4).",
    "cluster": "cluster() is not a term. Pass cov_type='cluster', cov_kwds={'groups': 'g'}.",
    "frailty": "there are no frailties. Use strata(g), or cov_type='cluster'.",
    "tt": "there is no tt(). Split the rows at the event times, and use Surv(start, stop, event).",
    "strata": "strata() belongs to survival models, whose response is Surv(time, status).",
    "force": "force() takes whole terms, and cannot stand inside an expression.",
    "exclude": "exclude() takes whole terms, and cannot stand inside an expression.",
    "offset": "offset() takes whole terms, and cannot stand inside an expression.",
}
# numpy's functions of these names do what R's do, so one that the caller imported is used as it is.
_NUMPY_EQUIVALENTS = (
    *centring.STATISTICS,
    "round",
    "sinh",
    "cosh",
    "tanh",
    "sign",
    "trunc",
    "atan2",
    "asin",
    "acos",
    "atan",
    "asinh",
    "acosh",
    "atanh",
)
# A caller's `ifelse = np.where` changes nothing, since R's name is translated to that function.
_NUMPY_UNDER_ANOTHER_NAME = {
    "ceiling": np.ceil,
    "ifelse": np.where,
    "pmax": np.maximum,
    "pmin": np.minimum,
    "xor": np.logical_xor,
}


@cache
def built_in_names() -> dict[str, object]:
    """Return the names that the Python of every expression can use."""
    import patsy.builtins

    patsy_names = {name: getattr(patsy.builtins, name) for name in PATSY_NAMES}
    # Saved results refer to `_r_`, so that name cannot change.
    return {"np": np, "pd": pd, "_r_": implementations} | patsy_names


def built_in_wins(name: str, value: object) -> bool:
    """Return whether a function's built-in meaning overrides the caller's value of that name.

    It does when that value cannot be meant, such as a logger called `log`. It also does when the
    value came from an import such as `from math import log` or `from numpy import *`. A function
    that the caller assigned to the name, as by `log = np.log10`, is used instead.
    """
    if name not in BUILT_IN_FUNCTIONS:
        return False
    if not callable(value) or str(getattr(value, "__module__", None)).startswith("sympy."):
        return True
    if name in _NUMPY_UNDER_ANOTHER_NAME and value is _NUMPY_UNDER_ANOTHER_NAME[name]:
        return True
    if any(value is _imported_value(module, name) for module in ("math", "patsy.builtins")):
        return True
    if any(value is _imported_value(module, name) for module in ("numpy", "scipy.special")):
        return name not in (*_NUMPY_EQUIVALENTS, *_SCIPY)
    return False


def _imported_value(module: str, name: str) -> object:
    """Return what `from module import name` gives, or None if the module is not loaded."""
    return vars(sys.modules[module]).get(name) if module in sys.modules else None


def match_arguments(arguments: list[tuple[str, T]], names: tuple[str, ...]) -> dict[str, T]:
    """Match arguments to parameter names as R does: keywords first, then the rest by position.

    The result is in the order of `names`, followed by any other keywords.
    """
    by_name = {name: value for name, value in arguments if name}
    positional = [value for name, value in arguments if not name]
    free_names = [name for name in names if name not in by_name]
    repeats_keyword = len(by_name) + len(positional) < len(arguments)
    if len(positional) > len(free_names) or repeats_keyword:
        raise ValueError(f"takes at most {format_count(len(names), 'argument')}, each once")
    by_name |= dict(zip(free_names, positional))
    in_order = {name: by_name[name] for name in names if name in by_name}
    return in_order | by_name


def _require(arguments: CallArguments, *names: str) -> list[Fragment]:
    """Return the values of exactly these parameters, or raise a ValueError."""
    by_name = match_arguments(arguments, names)
    if tuple(by_name) != names:
        raise ValueError(f"takes {format_count(len(names), 'argument')}: {', '.join(names)}")
    return list(by_name.values())


def format_arguments(arguments: CallArguments) -> Fragment:
    """Join a call's arguments as Python takes them: keywords last, with `_` for their dots."""
    fragments = [value for name, value in arguments if not name]
    for name, value in arguments:
        if name:
            fragments.append(fill_template(f"{name.replace('.', '_')}={{}}", value))
    return join_fragments(fragments, ", ")


def implemented_call(name: str, python_name: str, arguments: CallArguments) -> Fragment:
    """Translate a call that keeps R's name in the code, and runs `implementations.python_name`."""
    if name == "seq":
        arguments = [(_SEQ_KEYWORDS.get(keyword, keyword), value) for keyword, value in arguments]
    return fill_template(
        f"{name}({{}})", format_arguments(arguments), python=f"_r_.{python_name}({{}})"
    )


def arguments_with_levels(name: str, arguments: CallArguments, is_compared: bool) -> list[int]:
    """Return the indices of the arguments whose levels must be remembered from the fit.

    A call such as factor(g, labels=...), as.numeric(factor(g)) or interaction(g, h) depends on
    the order of levels that it does not list, and new data may have other levels. `is_compared`
    says that the expression has a `<` or `>`, which depends on an ordered factor's order.
    """
    keywords = [keyword for keyword, _ in arguments]
    if name == "interaction":
        return [index for index, keyword in enumerate(keywords) if not keyword]
    if name in _FACTORS:
        unlisted = "levels" not in keywords and keywords.count("") <= 1
        ranked = is_compared and (name.endswith("ordered") or "ordered" in keywords)
        uses_order = ranked or "labels" in keywords
        return [0] if uses_order and unlisted and keywords[:1] in ([""], ["x"]) else []
    is_conversion = name in ("as.numeric", "as.double", "as.integer") and len(arguments) == 1
    if not is_conversion:
        return []
    _, value = arguments[0]
    is_unlisted_factor = value.code.startswith("C(") and "levels" not in value.code
    return [0] if is_unlisted_factor else []


def translate_call(name: str, arguments: CallArguments) -> Fragment:
    """Translate a call of one of `FUNCTIONS`.

    Wrong arguments raise a ValueError whose message continues the function's name, as in
    "takes 1 argument: x". The caller turns it into an error that points at the call.
    """
    if name in _NUMPY:
        return fill_template(f"np.{_NUMPY[name]}({{}})", *_require(arguments, "x"))
    if name in _SCIPY:
        python = f"_r_.special({_SCIPY[name]!r}, {{}})"
        return fill_template(f"{name}({{}})", *_require(arguments, "x"), python=python)
    if name in _CONTRASTS:
        python = f"_r_.contrast({_CONTRASTS[name]!r}, {{}})"
        return fill_template(f"{name}({{}})", format_arguments(arguments), python=python)
    if name == "cbind" and not all(keyword for keyword, _ in arguments):
        # Python would move the named columns last.
        arguments = [("", value) for _, value in arguments]
    if name in _IMPLEMENTED:
        return implemented_call(name, _IMPLEMENTED[name], arguments)
    if name in _FACTORS:
        return _translate_factor(name, arguments)
    if name == "Surv":
        return _translate_surv(arguments)
    return _rewrite_call(name, arguments)


def _rewrite_call(name: str, arguments: CallArguments) -> Fragment:
    """Translate a call of one of `_REWRITTEN`.

    Each case gives a template for the patsy code, with braces for the arguments. It gives a
    second one as `python` where the Python that is run differs from that code.
    """
    match name:
        case "c":
            is_matrix = all(value.kind == "vector" for _, value in arguments)  # a contrast, by rows
            has_vector = any(
                re.match(r"\[|(c|seq|quantile|np\.arange) ?\(", value.code)
                for _, value in arguments
            )
            if has_vector and not is_matrix:  # R flattens them, and a Python list would not
                return implemented_call("c", "c", arguments)
            return fill_template("[{}]", format_arguments(arguments), kind="vector")
        case "log" if len(arguments) > 1:
            return fill_template(
                "np.divide(np.log({}), np.log({}))", *_require(arguments, "x", "base")
            )
        case "log":
            return fill_template("np.log({})", *_require(arguments, "x"))
        case "round" if any(keyword == "digits" for keyword, _ in arguments):
            return fill_template("np.round({}, {})", *_require(arguments, "x", "digits"))
        case "round":
            return fill_template("round({})", format_arguments(arguments))
        case "atan2":
            return fill_template("np.arctan2({}, {})", *_require(arguments, "y", "x"))
        case "ifelse":
            return fill_template("np.where({}, {}, {})", *_require(arguments, "test", "yes", "no"))
        case "xor":
            return fill_template(
                "np.logical_xor({}, {})", *_require(arguments, "x", "y"), kind="logical"
            )
        case "pmin" | "pmax":
            return _translate_pmin_pmax(name, arguments)
        case "is.na":
            (x,) = _require(arguments, "x")
            code = "{}.isna()" if x.kind == "column" else "is.na({})"
            return fill_template(code, x, python="_r_.is_na({})", kind="logical")
        case "as.integer":
            python = "np.trunc(_r_.as_numeric({}))"
            return fill_template("as.integer({})", *_require(arguments, "x"), python=python)
        case "as.logical":
            return fill_template("I(({}) != 0)", *_require(arguments, "x"), kind="logical")
        case "relevel":
            x, ref = _require(arguments, "x", "ref")
            # patsy and R agree on a level such as "low". To R, 2 is a position, and "2" or "TRUE"
            # may name a level that is not text.
            is_word = re.fullmatch(r"['\"](?!TRUE|FALSE)[^\W\d].*", ref.code)
            code = "C({}, Treatment({}))" if is_word and x.kind == "column" else "relevel({}, {})"
            return fill_template(code, x, ref, python="_r_.relevel({}, {})")
    raise KeyError(name)


def _translate_surv(arguments: CallArguments) -> Fragment:
    """Translate Surv(), with the times and the event as positional arguments."""
    by_name = match_arguments(arguments, SURV_ARGUMENTS)
    if "time" not in by_name:
        raise ValueError("needs a time and an event, as in Surv(time, status)")
    arguments = [("" if name in SURV_ARGUMENTS else name, value) for name, value in by_name.items()]
    return implemented_call("Surv", "Surv", arguments)


def _translate_pmin_pmax(name: str, arguments: CallArguments) -> Fragment:
    """Translate pmin() or pmax() into nested calls of numpy's function of two arguments."""
    options = {keyword: value.code for keyword, value in arguments if keyword}
    values = [value for keyword, value in arguments if not keyword]
    if not values or options not in ({}, {"na.rm": "True"}, {"na.rm": "False"}):
        raise ValueError("takes columns or numbers, and na.rm=TRUE or FALSE")
    if options.get("na.rm") == "True":
        function = "fmin" if name == "pmin" else "fmax"
    else:
        function = "minimum" if name == "pmin" else "maximum"
    pair = partial(fill_template, f"np.{function}({{}}, {{}})")
    return reduce(pair, values) if len(values) > 1 else fill_template("I({})", values[0])


def _translate_factor(name: str, arguments: CallArguments) -> Fragment:
    """Translate factor() or ordered(), into patsy's C() where that does the same.

    C() would take R's second argument, the levels, for a contrast.
    """
    keywords = {keyword for keyword, _ in arguments if keyword}
    # The second argument if it is positional, and otherwise an empty fragment.
    second = arguments[1][1] if len(arguments) > 1 and not arguments[1][0] else Fragment("", "")
    has_levels = second.kind == "vector" or re.match(r"(c|seq|np\.arange)\(", second.code)
    patsy_can = not has_levels and keywords <= {"levels", "contrast"} and len(arguments) <= 3
    if patsy_can and name.endswith("factor"):
        return fill_template("C({})", format_arguments(arguments))
    if patsy_can and not second.code:  # an ordered factor, which R gives polynomial contrasts
        return fill_template(
            "C({})", format_arguments([*arguments, ("", Fragment("Poly", "Poly"))])
        )
    by_name = match_arguments(arguments, ("x", "levels", "labels"))
    if name.endswith("ordered"):
        by_name["ordered"] = Fragment("True", "True")
    arguments = [("" if keyword == "x" else keyword, value) for keyword, value in by_name.items()]
    return implemented_call("factor", "factor", arguments)
