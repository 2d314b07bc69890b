"""Turning the keyword arguments of an entry point, such as `step`, into `Options`.

`Options` checks the values. This module does what depends on the call itself: it refuses keywords
that the function lacks, finds the caller's variables, and points out options that have no effect.
"""

import sys
from collections import ChainMap
from collections.abc import Collection, Mapping
from numbers import Integral
from typing import Any

from stepformula.errors import InputError, UnknownOptionError, did_you_mean, warn
from stepformula.options.definitions import OPTION_NAMES, Options

# Advice on keywords that users bring from R or statsmodels.
_HINTS_FOR_FOREIGN_KEYWORDS = {
    "steps": " Did you mean 'max_steps'?",
    "nvmax": " Did you mean 'max_terms'?",
    "scope": (
        " The formula is the largest model, R's upper scope. Give the lower one as force=, and "
        "the first model as start=."
    ),
    "REML": " Did you mean 'reml'?",
    "offset": " Add offset(...) to the formula.",
}

# The frames on the stack below the user's: `_find_namespace`, `validate_options`, the entry point.
_FRAMES_BELOW_USER = 3


def validate_options(
    function: str, given: Mapping[str, Any], allowed: Collection[str] | None = None
) -> Options:
    """Check the keyword arguments of an entry point, and return them as `Options`.

    The entry point must call this function directly. The user's variables are found by counting
    stack frames, so a function in between would hide them.

    Parameters
    ----------
    function
        The entry point's name, for error messages.
    given
        The keyword arguments.
    allowed
        The names of the options that this entry point takes. By default it takes them all.

    Returns
    -------
    Options
        The options, with `eval_env` replaced by the namespace that it refers to.
    """
    allowed = allowed or OPTION_NAMES
    for name in given:
        if name not in allowed:
            raise UnknownOptionError(f"{function}() has no option {name!r}.{_hint(name, allowed)}")

    namespace = _find_namespace(given.get("eval_env", Options.eval_env))
    missing = given.get("missing")  # None stands for the default
    resolved = {"eval_env": namespace, "missing": Options.missing if missing is None else missing}
    options = Options(**{**given, **resolved})

    # An entry point that takes `criterion` as an argument of its own must check `gamma` itself.
    if "criterion" in allowed and options.gamma is not None and options.rule.criterion != "ebic":
        raise InputError("gamma has no effect without criterion='ebic'. Add that, or leave it out.")
    _warn_of_unused_threshold(options)
    return options


def _hint(keyword: str, allowed: Collection[str]) -> str:
    """Return advice on a keyword that is not allowed, or "" if there is none to give."""
    if keyword in OPTION_NAMES:  # an option of another entry point, and so no misspelling
        return ""
    return _HINTS_FOR_FOREIGN_KEYWORDS.get(keyword) or did_you_mean(keyword, allowed)


def _find_namespace(eval_env: Any) -> Mapping[str, Any]:
    """Return the functions and variables that a formula may use, given the option `eval_env`."""
    if isinstance(eval_env, Mapping):
        return eval_env
    if hasattr(eval_env, "namespace"):  # patsy's EvalEnvironment
        return eval_env.namespace
    if isinstance(eval_env, Integral) and int(eval_env) >= 0:
        try:
            frame = sys._getframe(int(eval_env) + _FRAMES_BELOW_USER)
        except ValueError:
            raise InputError(f"eval_env: the call is not {eval_env} frames deep.") from None
        return ChainMap(frame.f_locals, frame.f_globals)
    raise InputError(
        "eval_env: expected a number of frames to go up, a dict of names or a patsy "
        f"EvalEnvironment, not {eval_env!r}."
    )


def _warn_of_unused_threshold(options: Options) -> None:
    """Warn if a one-way search is given only the threshold of the other direction.

    For example, a backward search with p_enter=0.01 removes terms at the default p_remove of 0.10.
    There is no warning if the threshold in use comes out equal to the one that was given.
    """
    rule = options.rule
    if not rule.by_tests or rule.direction == "both":
        return

    if rule.direction == "forward":
        used_name = f"{rule.criterion}_enter"
        unused_name = f"{rule.criterion}_remove"
        threshold = rule.enter
    else:
        used_name = f"{rule.criterion}_remove"
        unused_name = f"{rule.criterion}_enter"
        threshold = rule.remove

    uses_default = getattr(options, used_name) is None
    if uses_default and getattr(options, unused_name) not in (None, threshold):
        warn(
            f"{unused_name} has no effect on a {rule.direction} search, which goes by "
            f"{used_name}, here its default of {threshold:g}. Give that one instead."
        )
