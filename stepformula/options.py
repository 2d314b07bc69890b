"""The options that all entry points share, checked once. Every default is written here."""

import math
import sys
from collections import ChainMap
from collections.abc import Callable, Collection, Hashable, Mapping
from dataclasses import dataclass, field, fields, replace
from numbers import Integral, Real
from typing import Any

import numpy as np

from stepformula.criteria.rule import PENALISED, TESTS, Rule
from stepformula.errors import InputError, UnknownOptionError, did_you_mean, quote_items, warn

F_ENTER, P_ENTER, P_REMOVE = 4.0, 0.05, 0.10
_ELSEWHERE = {
    "steps": " Did you mean 'max_steps'?",
    "nvmax": " Did you mean 'max_terms'?",
    "scope": (
        " The formula is the largest model, R's upper scope. Give the lower one as force=, and "
        "the first model as start=."
    ),
    "offset": " Add offset(...) to the formula.",
}


@dataclass(frozen=True)
class Inherited:
    """The settings that only a fitted model can give a search, since no keyword sets them."""

    use_t: bool | None = None  # t and F tests, or z and chi-squared; None for the kind's own
    # What the fit's stateful transforms learned, by `Variable.key` and then by transform.
    learned: Mapping[Hashable, dict[int, Any]] = field(default_factory=dict)


@dataclass(frozen=True)
class Options:
    """The keyword arguments of `step`, less those that choose by out-of-sample error."""

    direction: str = "both"
    criterion: str | float | None = None
    k: float | None = None
    f_enter: float | None = None
    f_remove: float | None = None
    p_enter: float | None = None
    p_remove: float | None = None
    force: Any = None
    exclude: Any = None
    start: Any = None
    hierarchy: bool = True
    weights: Any = None
    freq_weights: Any = None
    subset: Any = None
    max_terms: int | None = None
    max_steps: int | None = None
    tolerance: float | None = None
    max_vif: float | None = None
    signs: Mapping[str, Any] | None = None
    together: Any = None
    alternatives: Any = None
    gamma: float | None = None
    scale: float | None = None
    engine: str = "auto"
    missing: str = "drop"
    trace: bool | Callable[[Any], object] = False
    progress: bool | None = None
    eval_env: Any = 0  # after `validate_options`, the names themselves
    family: Any = None
    ties: str | None = None
    test: str | tuple[str, str] | None = None
    cov_type: str | None = None
    cov_kwds: Mapping[str, Any] | None = None
    inherited: Inherited = Inherited()
    rule: Rule = field(init=False, repr=False)

    def __post_init__(self) -> None:
        check_choice("engine", self.engine, ("auto", "sweep", "qr"))
        check_choice("missing", self.missing, ("drop", "raise"))
        check_flag("hierarchy", self.hierarchy)
        if self.progress is not None:
            check_flag("progress", self.progress)
        if not callable(self.trace):
            check_flag("trace", self.trace, " or a function that takes an event")
        if self.tolerance is not None and not 0 <= check_number("tolerance", self.tolerance) < 1:
            raise InputError(f"tolerance: expected 0 or more and below 1, not {self.tolerance!r}.")
        if self.max_vif is not None and not check_number("max_vif", self.max_vif) > 1:
            raise InputError(
                f"max_vif: expected a number above 1, such as 5, not {self.max_vif!r}."
            )
        if self.max_vif is not None and self.tolerance is not None:
            raise InputError("max_vif is 1 / tolerance. Give one or the other.")
        if self.gamma is not None and not 0 <= check_number("gamma", self.gamma) < math.inf:
            raise InputError(f"gamma: expected 0 or more, usually up to 1, not {self.gamma!r}.")
        if self.ties is not None:
            check_choice("ties", self.ties, ("efron", "breslow"))
        if self.scale is not None:
            check_scale(self.scale)
        object.__setattr__(self, "rule", self._rule())

    @property
    def least_tolerance(self) -> float | None:
        """The option `tolerance`, under either of its spellings."""
        return self.tolerance if self.max_vif is None else 1 / self.max_vif

    @property
    def clusters(self) -> Any:
        """Each row's cluster, as `cov_kwds` gives it, or None."""
        return self.cov_kwds.get("groups") if isinstance(self.cov_kwds, Mapping) else None

    @property
    def given(self) -> frozenset[str]:
        """The names of the options that are not at their defaults."""
        values = (
            (f.name, getattr(self, f.name), f.default) for f in fields(self) if f.name in NAMES
        )
        return frozenset(n for n, v, usual in values if type(v) is not type(usual) or v != usual)

    def _rule(self) -> Rule:
        check_choice("direction", self.direction, ("both", "forward", "backward"))
        caps = [check_cap(name, getattr(self, name)) for name in ("max_terms", "max_steps")]
        names = ("f_enter", "f_remove", "p_enter", "p_remove")
        given = [name for name in names if getattr(self, name) is not None]
        criterion = check_criterion(self.criterion, (*PENALISED, *TESTS), self.k)
        if criterion is None:
            quasi = isinstance(self.family, str) and self.family.strip().lower().startswith("quasi")
            criterion = given[0][0] if given else "p" if quasi or self.test is not None else "aic"
        if self.test is not None and criterion not in TESTS:
            raise InputError(
                f"test={self.test!r} decides a search by p-values, and conflicts with "
                f"criterion={criterion!r}. Give one or the other."
            )
        for name in given:
            check_number(name, getattr(self, name))
            if name[0] != criterion:
                other = given[0] if self.criterion is None else f"criterion={criterion!r}"
                other = other if self.k is None else f"k={self.k!r}"
                raise InputError(
                    f"{name} is a threshold of criterion={name[0]!r}, and conflicts with "
                    f"{other}. Give one or the other."
                )
        enter = remove = None
        if criterion == "f":
            enter, remove = _f_thresholds(self.f_enter, self.f_remove)
        elif criterion == "p":
            enter, remove = _p_thresholds(self.p_enter, self.p_remove)
        return Rule(self.direction, criterion, enter, remove, *caps)

    def rule_with(self, direction: str | None, criterion: Any, **thresholds: Any) -> Rule:
        """The rule for one call. A threshold that is not given keeps its value if it can."""
        given = {name: check_number(name, v) for name, v in thresholds.items() if v is not None}
        rule, changed = self.rule, replace(self, direction=direction or self.direction)
        if criterion is None and not given:
            return changed.rule
        kind = rule.criterion
        if rule.enter is not None and rule.remove is not None and criterion in (None, kind):
            entering, removing = f"{kind}_enter", f"{kind}_remove"
            if set(given) <= {entering, removing}:
                looser, stricter = (min, max) if kind == "f" else (max, min)
                given.setdefault(entering, stricter(rule.enter, given.get(removing, rule.enter)))
                given.setdefault(removing, looser(rule.remove, given[entering]))
        settings: dict[str, Any] = dict.fromkeys(thresholds) | given
        return replace(changed, criterion=criterion, k=None, test=None, **settings).rule


# The options that are spent once the data is read and reduced, or that only report on a search.
READING = frozenset(
    ["weights", "freq_weights", "subset", "missing", "eval_env", "engine", "trace", "progress"]
)
NAMES = [option.name for option in fields(Options) if option.init and option.name != "inherited"]


def validate_options(
    function: str, given: Mapping[str, Any], allowed: Collection[str] | None = None
) -> Options:
    """Check a public function's options. It must call this itself, for `eval_env` to count."""
    known = allowed or NAMES
    for name in given:
        if name not in known:
            hint = "" if name in NAMES else _ELSEWHERE.get(name) or did_you_mean(name, known)
            raise UnknownOptionError(f"{function}() has no option {name!r}.{hint}")
    options = Options(**{**given, "eval_env": _namespace(given.get("eval_env", Options.eval_env))})
    # Where the criterion is not among the options, it is the function's own business.
    if "criterion" in known and options.gamma is not None and options.rule.criterion != "ebic":
        raise InputError("gamma has no effect without criterion='ebic'. Add that, or leave it out.")
    _warn_of_idle_threshold(options)
    return options


def _warn_of_idle_threshold(options: Options) -> None:
    """As with p_enter=0.01 in a backward search, which would remove at the default 0.10."""
    rule = options.rule
    if not rule.by_tests or rule.direction == "both":
        return
    used, idle = ("enter", "remove") if rule.direction == "forward" else ("remove", "enter")
    value, given = getattr(rule, used), getattr(options, f"{rule.criterion}_{idle}")
    if getattr(options, f"{rule.criterion}_{used}") is None and given not in (None, value):
        warn(
            f"{rule.criterion}_{idle} has no effect on a {rule.direction} search, which goes by "
            f"{rule.criterion}_{used}, here its default of {value:g}. Give that one instead."
        )


def _namespace(eval_env: Any) -> Mapping[str, Any]:
    if isinstance(eval_env, Mapping):
        return eval_env
    if hasattr(eval_env, "namespace"):
        return eval_env.namespace
    if isinstance(eval_env, Integral) and int(eval_env) >= 0:
        try:
            frame = sys._getframe(int(eval_env) + 3)
        except ValueError:
            raise InputError(f"eval_env: the call is not {eval_env} frames deep.") from None
        return ChainMap(frame.f_locals, frame.f_globals)
    raise InputError(
        "eval_env: expected a number of frames to go up, a dict of names or a patsy "
        f"EvalEnvironment, not {eval_env!r}."
    )


def _f_thresholds(enter: float | None, remove: float | None) -> tuple[float, float]:
    enter = max(F_ENTER, remove or 0.0) if enter is None else enter
    remove = enter if remove is None else remove
    if not 0 <= remove <= enter:
        raise InputError(
            f"f_enter={enter:g} and f_remove={remove:g} must keep 0 <= f_remove <= f_enter, or "
            "a term could enter and leave in turn for ever."
        )
    return float(enter), float(remove)


def _p_thresholds(enter: float | None, remove: float | None) -> tuple[float, float]:
    if enter is None:
        enter = P_ENTER if remove is None else min(P_ENTER, remove)
    remove = max(P_REMOVE, enter) if remove is None else remove
    if not 0 <= enter <= remove <= 1:
        raise InputError(
            f"p_enter={enter:g} and p_remove={remove:g} must keep 0 <= p_enter <= p_remove <= 1, "
            "or a term could enter and leave in turn for ever."
        )
    return float(enter), float(remove)


def check_criterion(criterion: Any, names: Collection[str], k: Any = None) -> str | float | None:
    """One of the names, in lower case, or a penalty, which R's users give as `k`."""
    if k is not None:
        if criterion is not None:
            raise InputError(
                f"k={k!r} is a criterion of its own, and conflicts with criterion={criterion!r}. "
                "Give one or the other."
            )
        if not 0 <= check_number("k", k) < math.inf:
            raise InputError(f"k: expected a penalty of 0 or more for each coefficient, not {k!r}.")
        return float(k)
    if criterion is None:
        return None
    if isinstance(criterion, str) and criterion.lower() in names:
        return criterion.lower()
    if _is_number(criterion) and 0 <= criterion < math.inf:
        return float(criterion)
    hint = did_you_mean(criterion, names) if isinstance(criterion, str) else ""
    if isinstance(criterion, str) and criterion.lower().startswith("cv"):
        hint = " To pick a step by cross-validation, pass choose='cv' to step()."
    raise InputError(
        f"criterion: expected {quote_items(names)} or a penalty of 0 or more for each coefficient, "
        f"not {criterion!r}.{hint}"
    )


def check_choice(argument: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        hint = did_you_mean(value, choices)
        raise InputError(
            f"{argument}: expected one of {quote_items(choices)}, not {value!r}.{hint}"
        )


def check_flag(argument: str, value: object, other: str = "") -> None:
    if not isinstance(value, Integral | np.bool_) or value not in (0, 1):
        raise InputError(f"{argument}: expected True or False{other}, not {value!r}.")


def check_number(argument: str, value: Any) -> float:
    if not _is_number(value) or math.isnan(value):
        raise InputError(f"{argument}: expected a number, not {value!r}.")
    return float(value)


def check_scale(value: Any) -> float:
    if not 0 < check_number("scale", value) < math.inf:
        raise InputError(f"scale: expected a positive variance, not {value!r}.")
    return float(value)


def check_count(argument: str, value: Any, least: int) -> int:
    if not (_is_number(value) and value >= least and value % 1 == 0):
        raise InputError(f"{argument}: expected a whole number, {least} or more, not {value!r}.")
    return int(value)


def check_cap(argument: str, value: Any) -> int | None:
    """A count, or None for no cap."""
    return None if value is None else check_count(argument, value, 0)


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)
