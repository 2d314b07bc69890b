"""The `family` option, and the responses that each family admits."""

import copy
from typing import Any

from stepformula.core.likelihood import belongs
from stepformula.errors import InputError, counted, listing, nearest, warn
from stepformula.formula.design import Design
from stepformula.formula.reading import constant_response
from stepformula.formula.rows import Rows
from stepformula.options import Options
from stepformula.search.rule import Rule

_NAMES = {"binomial": "Binomial", "poisson": "Poisson", "gamma": "Gamma", "gaussian": "Gaussian"}
_ELSEWHERE = {
    "quasip": " For quasi-Poisson, pass sm.families.Tweedie(var_power=1) and criterion='p'.",
    "quasi": " Of the quasi families, only quasi-Poisson can be had.",
    "neg": " Pass sm.families.NegativeBinomial(alpha=...), with its alpha given.",
    "logi": " Logistic regression is family='binomial'.",
    "probit": " Pass sm.families.Binomial(sm.families.links.Probit()).",
    "multinom": " There is no multinomial model.",
}


def read_family(options: Options) -> Any:
    """A statsmodels family of our own, or None for least squares."""
    family = options.family
    if family is None:
        return None
    check_rule(options.rule)
    if options.scale is not None:
        raise InputError("scale: it is the variance for Cp, which does not apply to a GLM.")
    from statsmodels.genmod import families

    if isinstance(family, str) and family.lower() in _NAMES:
        family = getattr(families, _NAMES[family.lower()])
    if isinstance(family, type) and issubclass(family, families.Family):
        family = family()
    if not isinstance(family, families.Family):
        name = str(family).lower()
        hints = [hint for start, hint in _ELSEWHERE.items() if name.startswith(start)]
        raise InputError(
            f"family: expected {listing(_NAMES)} or a statsmodels family such as "
            f"sm.families.Tweedie(var_power=1.5), not {family!r}."
            f"{hints[0] if hints else nearest(family, _NAMES)}"
        )
    family = copy.deepcopy(family)
    if is_binomial(family):
        family.n = 1  # statsmodels leaves the trials of its last fit here
    return family


def check_rule(rule: Rule) -> None:
    if rule.criterion in ("f", "cp", "adjr2"):
        given = f"criterion={rule.criterion!r}" + " (f_enter, f_remove)" * (rule.criterion == "f")
        raise InputError(
            f"family: {given} is for least squares and does not apply to a GLM. Use 'aic', "
            "'aicc', 'bic', a penalty, or 'p' with p_enter and p_remove."
        )


def is_binomial(family: Any) -> bool:
    return belongs(family, "Binomial")


def check_response(family: Any, design: Design, rows: Rows) -> None:
    label = design.formula.variables[design.formula.response].label
    response = rows.get("response")
    assert response is not None
    check_range(family, response, f"The response {label!r}")
    if response.min() == response.max() and (rows.offset is None or not response.any()):
        raise constant_response(label)
    if is_binomial(family) and rows.weights is None and (response % 1).any():
        warn(
            f"The response {label!r} holds proportions, and each counts as one trial. Give the "
            "numbers of trials as weights=."
        )


def check_range(family: Any, response: Any, subject: str) -> None:
    power = getattr(family, "var_power", None) if belongs(family, "Tweedie") else None
    if is_binomial(family):
        wrong = (response < 0) | (response > 1)
        needs = "values from 0 to 1: give counts as proportions, with the trials as weights="
    elif belongs(family, "Gamma", "InverseGaussian") or (power is not None and power >= 2):
        wrong, needs = response <= 0, "positive values: drop those rows, or use another family"
    elif belongs(family, "Poisson", "NegativeBinomial") or (power is not None and power >= 1):
        wrong, needs = response < 0, "values of 0 or more: drop those rows, or use another family"
    else:
        return
    if wrong.any():
        raise InputError(
            f"{subject} has {counted(wrong.sum(), 'value')} outside the range of the "
            f"{type(family).__name__} family, such as {response[wrong][0]:g}. It needs {needs}."
        )
