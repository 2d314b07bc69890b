"""`Options`: the keyword options of a search, each with its default.

The options are checked once, when an `Options` is made, and cannot be changed afterwards. Those
that say how the search decides are also gathered into a `Rule`. Options whose meaning depends on
the formula or the data, such as `force` and `weights`, are checked where those are read.
"""

import math
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any

from stepformula.criteria.rule import PENALISED_CRITERIA, TEST_CRITERIA, Rule
from stepformula.errors import InputError
from stepformula.formula.transforms.catalogue import FittedTransform
from stepformula.options.checks import (
    check_choice,
    check_criterion,
    check_flag,
    check_limit,
    check_number,
    check_scale,
)
from stepformula.options.thresholds import (
    CRITERION_OF_THRESHOLD,
    complete_thresholds,
    read_f_thresholds,
    read_p_thresholds,
)

# How the names of the families start that go by p-values unless a criterion is given. A quasi
# family has no likelihood, and Firth's penalty differs from model to model.
_FAMILIES_WITHOUT_AIC = ("quasi", "firth")


@dataclass(frozen=True)
class InheritedSettings:
    """The settings that a search takes from the fit in `step(fit)`, and that no keyword can set.

    Attributes
    ----------
    use_t
        True for t and F tests, False for z and chi-squared tests, or None for the tests that are
        usual for the kind of model.
    fitted_transforms
        The fit's stateful transforms, such as splines with their knots. They are listed by
        `Variable.key`, and then by each transform's index within its variable.
    """

    use_t: bool | None = None
    fitted_transforms: Mapping[Hashable, dict[int, FittedTransform]] = field(default_factory=dict)


@dataclass(frozen=True)
class Options:
    """The keyword arguments of `step`, less those that choose by out-of-sample error.

    The docstring of `step` explains each of them. Three attributes need more said.

    Attributes
    ----------
    eval_env
        In the options that `validate_options` returns, this is the namespace itself: a mapping
        from names to the user's functions and variables.
    inherited
        The settings that come from a fitted model, if the search starts from one.
    rule
        The direction, criterion, thresholds and limits, with their defaults filled in.
    """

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
    eval_env: Any = 0
    family: Any = None
    ties: str | None = None
    reml: bool | None = None
    reduce_random: bool = False
    test: str | tuple[str, str] | None = None
    cov_type: str | None = None
    cov_kwds: Mapping[str, Any] | None = None
    inherited: InheritedSettings = InheritedSettings()
    rule: Rule = field(init=False, repr=False)

    def __post_init__(self) -> None:
        """Check the options that can be checked without the data, and build the rule."""
        check_choice("engine", self.engine, ("auto", "sweep", "qr"))
        check_choice("missing", self.missing, ("drop", "raise", "indicator"))
        check_flag("hierarchy", self.hierarchy)
        check_flag("reduce_random", self.reduce_random)
        if self.reml is not None:
            check_flag("reml", self.reml)
        if self.progress is not None:
            check_flag("progress", self.progress)
        if not callable(self.trace):
            check_flag("trace", self.trace, alternative=" or a function that takes an event")
        self._check_collinearity_limits()
        if self.gamma is not None and not 0 <= check_number("gamma", self.gamma) < math.inf:
            raise InputError(f"gamma: expected 0 or more, usually up to 1, not {self.gamma!r}.")
        if self.ties is not None:
            check_choice("ties", self.ties, ("efron", "breslow"))
        if self.scale is not None:
            check_scale(self.scale)

        object.__setattr__(self, "rule", self._build_rule())  # as a frozen dataclass must

    @property
    def effective_tolerance(self) -> float | None:
        """The limit on collinearity as a tolerance: `tolerance`, 1 / `max_vif`, or None."""
        return self.tolerance if self.max_vif is None else 1 / self.max_vif

    @property
    def clusters(self) -> Any:
        """The clusters that `cov_kwds` gives, as a column's name or an array, or None."""
        return self.cov_kwds.get("groups") if isinstance(self.cov_kwds, Mapping) else None

    @property
    def given(self) -> frozenset[str]:
        """The names of the options that are not at their defaults."""
        return frozenset(
            option.name
            for option in fields(self)
            if option.name in OPTION_NAMES and _differs(getattr(self, option.name), option.default)
        )

    def override_rule(self, direction: str | None, criterion: Any, **thresholds: Any) -> Rule:
        """Return the rule with some settings replaced, for one call of `Stepper.step`.

        `thresholds` has all four of f_enter, f_remove, p_enter and p_remove. An argument that is
        None keeps its present value, unless the new settings conflict with that value.
        """
        new_thresholds = {
            name: check_number(name, value)
            for name, value in thresholds.items()
            if value is not None
        }
        options = replace(self, direction=direction or self.direction)
        if criterion is None and not new_thresholds:
            return options.rule

        if criterion in (None, self.rule.criterion):
            new_thresholds = complete_thresholds(new_thresholds, self.rule)
        # The new criterion or thresholds displace every option that implied the old criterion.
        all_thresholds: dict[str, Any] = dict.fromkeys(thresholds) | new_thresholds
        return replace(options, criterion=criterion, k=None, test=None, **all_thresholds).rule

    def _check_collinearity_limits(self) -> None:
        """Raise an error if `tolerance` or `max_vif` is out of range, or if both are given."""
        if self.tolerance is not None and not 0 <= check_number("tolerance", self.tolerance) < 1:
            raise InputError(f"tolerance: expected 0 or more and below 1, not {self.tolerance!r}.")
        if self.max_vif is not None and not check_number("max_vif", self.max_vif) > 1:
            raise InputError(
                f"max_vif: expected a number above 1, such as 5, not {self.max_vif!r}."
            )
        if self.max_vif is not None and self.tolerance is not None:
            raise InputError("max_vif is 1 / tolerance. Give one or the other.")

    def _build_rule(self) -> Rule:
        """Check the options that say how the search decides, and return them as a `Rule`.

        The criterion and its thresholds are given defaults where the user left them out.
        """
        check_choice("direction", self.direction, ("both", "forward", "backward"))
        max_terms = check_limit("max_terms", self.max_terms)
        max_steps = check_limit("max_steps", self.max_steps)

        thresholds = [name for name in CRITERION_OF_THRESHOLD if getattr(self, name) is not None]
        criterion = check_criterion(self.criterion, (*PENALISED_CRITERIA, *TEST_CRITERIA), self.k)
        if criterion is None:
            criterion = self._default_criterion(thresholds)
        self._check_conflicts(criterion, thresholds)

        enter = remove = None
        if criterion == "f":
            enter, remove = read_f_thresholds(self.f_enter, self.f_remove)
        elif criterion == "p":
            enter, remove = read_p_thresholds(self.p_enter, self.p_remove)
        return Rule(
            direction=self.direction,
            criterion=criterion,
            enter=enter,
            remove=remove,
            max_terms=max_terms,
            max_steps=max_steps,
        )

    def _default_criterion(self, thresholds: list[str]) -> str:
        """Return the criterion that the other options imply. `thresholds` names those given."""
        if thresholds:
            return CRITERION_OF_THRESHOLD[thresholds[0]]
        family = self.family.strip().lower() if isinstance(self.family, str) else ""
        if family.startswith(_FAMILIES_WITHOUT_AIC) or self.test is not None:
            return "p"
        return "aic"

    def _check_conflicts(self, criterion: str | float, thresholds: list[str]) -> None:
        """Raise an error if `test`, or one of the named thresholds, does not suit the criterion.

        The error for a threshold names the option that decided the criterion.
        """
        if self.test is not None and criterion not in TEST_CRITERIA:
            raise InputError(
                f"test={self.test!r} decides a search by p-values, and conflicts with "
                f"criterion={criterion!r}. Give one or the other."
            )

        for name in thresholds:
            check_number(name, getattr(self, name))
            if CRITERION_OF_THRESHOLD[name] == criterion:
                continue
            if self.k is not None:
                conflicting = f"k={self.k!r}"
            elif self.criterion is not None:
                conflicting = f"criterion={criterion!r}"
            else:
                conflicting = thresholds[0]
            raise InputError(
                f"{name} is a threshold of criterion={CRITERION_OF_THRESHOLD[name]!r}, and "
                f"conflicts with {conflicting}. Give one or the other."
            )


def _differs(value: object, default: object) -> bool:
    """Return whether a value is not the default. Types come first, so no array is compared."""
    return type(value) is not type(default) or value != default


# The names of all the options that a user can set.
OPTION_NAMES = [
    option.name for option in fields(Options) if option.init and option.name != "inherited"
]

# The options that only say how the data is read and factorised, or what is shown during a search.
READING_AND_DISPLAY_OPTIONS = frozenset(
    ["weights", "freq_weights", "subset", "missing", "eval_env", "engine", "trace", "progress"]
)
