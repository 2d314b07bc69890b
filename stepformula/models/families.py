"""The table of kinds of model, and the option `family` that picks one."""

import copy
import re
from dataclasses import replace
from typing import Any

from stepformula.errors import InputError, listing, nearest
from stepformula.formula.sides import response_function
from stepformula.models.glm import GLM
from stepformula.models.linear import Linear
from stepformula.models.model import Model
from stepformula.models.testing import read_testing
from stepformula.options import Options

# A result is stored with its kind's name, so a name never changes.
KINDS: dict[str, type[Model]] = {"linear": Linear, "glm": GLM}

# R's families and links, and their classes in statsmodels.
_FAMILIES = {
    "binomial": "Binomial",
    "poisson": "Poisson",
    "gamma": "Gamma",
    "gaussian": "Gaussian",
    "inverse.gaussian": "InverseGaussian",
}
_LINKS = {
    "logit": "Logit",
    "probit": "Probit",
    "cloglog": "CLogLog",
    "cauchit": "Cauchy",
    "log": "Log",
    "identity": "Identity",
    "sqrt": "Sqrt",
    "inverse": "InversePower",
    "1/mu^2": "InverseSquared",
}
_CALL = re.compile(r"""\s*([\w. -]+?)\s*(?:\(\s*(?:link\s*=\s*)?["']?([^"'()\s]*)["']?\s*\))?\s*""")
_ELSEWHERE = {
    "quasip": " For quasi-Poisson, pass sm.families.Tweedie(var_power=1) and criterion='p'.",
    "quasi": " Of the quasi families, only quasi-Poisson can be had.",
    "neg": " Pass sm.families.NegativeBinomial(alpha=...), with its alpha given.",
    "logi": " Logistic regression is family='binomial'.",
    "probit": " Probit regression is family='binomial(probit)'.",
    "multinom": " There is no multinomial model.",
}


def read_model(formula: Any, options: Options) -> Model:
    """The kind of model that the formula and the options ask for, checked against the others."""
    family = options.family
    if family is None and isinstance(formula, str) and response_function(formula) == "Surv":
        family = "cox"
    model = Linear() if family is None else family if isinstance(family, Model) else _named(family)
    own = {name for kind in KINDS.values() for name in kind.own_options} & options.given
    for name in own.difference(model.own_options):
        titles = " or ".join(kind.title for kind in KINDS.values() if name in kind.own_options)
        raise InputError(f"{name} is for {titles}, and does not apply to {model.title}.")
    model = replace(model, testing=read_testing(options), **{n: getattr(options, n) for n in own})
    model.check_testing()
    model.check_rule(options.rule)
    if options.scale is not None and not model.reducible:
        raise InputError(
            f"scale: it is the variance for Cp, which does not apply to {model.title}."
        )
    return model


def _named(given: Any) -> Model:
    from statsmodels.genmod import families

    family, kinds = given, [name for name in KINDS if name not in ("linear", "glm")]
    if isinstance(given, str) and (call := _CALL.fullmatch(given.lower())):
        name, link = re.sub(r"^inverse\W?_?", "inverse.", call[1]), call[2]
        if name in kinds and not link:
            return KINDS[name]()
        if name in _FAMILIES:
            family = _with_link(getattr(families, _FAMILIES[name]), link, families.links)
    if isinstance(family, type) and issubclass(family, families.Family):
        family = family()
    if not isinstance(family, families.Family):
        hints = [hint for start, hint in _ELSEWHERE.items() if str(given).lower().startswith(start)]
        raise InputError(
            f"family: expected {listing([*_FAMILIES, *kinds], 20)} or a statsmodels family such "
            f"as sm.families.Tweedie(var_power=1.5), not {given!r}."
            f"{hints[0] if hints else nearest(given, [*_FAMILIES, *kinds])}"
        )
    model = GLM(copy.deepcopy(family))
    if model.binomial:
        model.family.n = 1  # statsmodels leaves the trials of its last fit here
    return model


def _with_link(family: Any, link: str | None, links: Any) -> Any:
    if not link:
        return family()
    if link not in _LINKS:
        raise InputError(
            f"family: the link must be one of {listing(_LINKS, 20)}, not {link!r}."
            f"{nearest(link, _LINKS)}"
        )
    return family(getattr(links, _LINKS[link])(), check_link=False)
