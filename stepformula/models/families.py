"""Reading the option `family`, which chooses the kind of model.

`family` may be the name of a kind in `KINDS` ("cox"), a GLM family as R writes it ("binomial",
"Gamma(link = log)"), or a statsmodels family or its class. If it is left out, the model is linear,
or Cox's for a response Surv(...). A random term in the formula, such as (1 | g), turns that model
into a mixed one. `read_model` returns the `Model` that it asks for.
"""

import copy
import re
from collections.abc import Container
from dataclasses import replace
from typing import Any

from stepformula.errors import InputError, did_you_mean, quote_items
from stepformula.formula.parse.sides import response_function
from stepformula.formula.parse.special_terms import has_random_terms
from stepformula.models.hypothesis_tests import read_test_settings
from stepformula.models.kinds.cox import CoxModel
from stepformula.models.kinds.firth import FirthModel
from stepformula.models.kinds.glm import GeneralisedLinearModel
from stepformula.models.kinds.linear import LinearModel
from stepformula.models.kinds.mixed import GeneralisedMixedModel, LinearMixedModel, as_mixed_model
from stepformula.models.kinds.multinomial import MultinomialModel
from stepformula.models.kinds.negative_binomial import NegativeBinomialModel
from stepformula.models.kinds.ordinal import OrdinalModel
from stepformula.models.kinds.quasi import QuasiLikelihoodModel
from stepformula.models.model import Model
from stepformula.options import Options

# Every kind of model. A result is stored with its kind's key, so a key never changes.
KINDS: dict[str, type[Model]] = {
    "linear": LinearModel,
    "glm": GeneralisedLinearModel,
    "quasi": QuasiLikelihoodModel,
    "cox": CoxModel,
    "negbin": NegativeBinomialModel,
    "ordinal": OrdinalModel,
    "multinomial": MultinomialModel,
    "firth": FirthModel,
    "linear mixed": LinearMixedModel,
    "generalised mixed": GeneralisedMixedModel,
}
# These keys are not values of `family`. "linear" is the default, the next two are chosen by naming
# a family, such as "poisson" or "quasipoisson", and the mixed ones by a random term.
_KINDS_NOT_NAMED = ("linear", "glm", "quasi", "linear mixed", "generalised mixed")

# R's names of families and links, and the names of their classes in statsmodels.
_FAMILIES = {
    "binomial": "Binomial",
    "poisson": "Poisson",
    "gamma": "Gamma",
    "gaussian": "Gaussian",
    "inverse.gaussian": "InverseGaussian",
    "quasibinomial": "Binomial",
    "quasipoisson": "Poisson",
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
# A family's name and, optionally, its link: binomial, binomial(probit), binomial(link = "probit").
_NAME_AND_LINK = re.compile(
    r"""\s*([\w. -]+?)\s*(?:\(\s*(?:link\s*=\s*)?["']?([^"'()\s]*)["']?\s*\))?\s*"""
)

# Other packages' names for the negative binomial with variance mean + mean² / theta, in lower case
# and without their spaces, dots, hyphens and underscores.
_NEGATIVE_BINOMIAL = r"(nb|nbinom|nbinomial|neg(ative)?bin(om|omial)?)"
_NAMES_OF_NEGBIN = re.compile(rf"{_NEGATIVE_BINOMIAL}2?|glmnb|nbreg|nbglm")
# The names of related models, written in the same way, and how each differs from "negbin".
_RELATIVES_OF_NEGBIN = {
    rf"{_NEGATIVE_BINOMIAL}1": "has a variance in proportion to the mean, like 'quasipoisson'",
    rf"{_NEGATIVE_BINOMIAL}(p|12)": "has a further parameter in its variance",
    rf"{_NEGATIVE_BINOMIAL}ii?": "has one variance in gamlss and another in econometrics",
    rf"(zi|zeroinflated){_NEGATIVE_BINOMIAL}[12p]?": "has a second model for excess zeros",
    rf"(zt|truncated|pos|hurdle){_NEGATIVE_BINOMIAL}[12p]?": "is truncated at zero",
}

_NEGBIN_HINT = (
    " The negative binomial is 'negbin', or for a known alpha sm.families.NegativeBinomial."
)
_MIXED_HINT = " For a mixed model, add a random term such as (1 | g) to the formula."
# Advice for a family that is not recognised, by how its name starts.
_HINTS_BY_PREFIX = {
    "quasi(": " For a variance that is a power of the mean, pass sm.families.Tweedie.",
    "neg": _NEGBIN_HINT,
    "nb": _NEGBIN_HINT,
    "lme": _MIXED_HINT,
    "mixed": _MIXED_HINT,
    "polr": " Proportional odds is family='ordinal'.",
    "logistf": " Firth's logistic regression is family='firth'.",
    "brglm": " Firth's logistic regression is family='firth'.",
    "logi": " Logistic regression is family='binomial'.",
    "probit": " Probit regression is family='binomial(probit)'.",
}


def read_model(formula: Any, options: Options, columns: Container[str] = ()) -> Model:
    """Return the model that the formula and the options ask for.

    Parameters
    ----------
    formula
        The user's formula, not yet checked. It matters only if its response is Surv(...), or it
        has a random term.
    options
        The user's options. An error is raised for any that the kind of model does not accept.
    columns
        The names of the data's columns. One that is called "a|b" is no random term.

    Returns
    -------
    Model
        The kind of model, with its own options and its tests set.
    """
    model = choose_model(formula, options.family)
    if model.has_random_terms or has_random_terms(formula, columns):
        model = as_mixed_model(model)
    settings = _read_own_options(model, options)
    model = replace(model, testing=read_test_settings(options, model.default_test), **settings)

    model.check_testing()
    model.check_rule(options.rule)
    if options.scale is not None and not model.accepts_scale_option:
        raise InputError(
            f"scale: it is the variance for Cp or the dispersion for QAIC, and does not apply to "
            f"{model.title}."
        )
    return model


def choose_model(formula: Any, family: Any) -> Model:
    """Return the model that `family` asks for, or the formula's default if it is None."""
    if isinstance(family, Model):
        return family
    if family is not None:
        return _read_family(family)
    if isinstance(formula, str) and response_function(formula) == "Surv":
        return _read_family("cox")
    return LinearModel()


def _read_own_options(model: Model, options: Options) -> dict[str, object]:
    """Return the options that the user gave and that only this kind accepts, such as Cox's `ties`.

    An error is raised if the user gave an option that belongs to another kind.
    """
    names = {name for kind in KINDS.values() for name in kind.own_options} & options.given
    for name in names.difference(model.own_options):
        titles = " or ".join(kind.title for kind in KINDS.values() if name in kind.own_options)
        raise InputError(f"{name} is for {titles}, and does not apply to {model.title}.")
    return {name: getattr(options, name) for name in names}


def _read_family(family: Any) -> Model:
    """Return the model for a family given as text, as a statsmodels family or as its class."""
    from statsmodels.genmod import families

    if isinstance(family, str):
        return _read_family_text(family)
    if isinstance(family, type) and issubclass(family, families.Family):
        family = family()
    if not isinstance(family, families.Family):
        raise _unknown_family_error(family)
    return _build_glm(GeneralisedLinearModel, family)


def _read_family_text(text: str) -> Model:
    """Return the model for text such as "ordinal", "quasipoisson" or "binomial(probit)"."""
    match = _NAME_AND_LINK.fullmatch(text.lower())
    if match is None:
        raise _unknown_family_error(text)

    name, link = match.groups()
    # Accept other separators than R's, as in "inverse_gaussian" and "quasi-poisson".
    name = re.sub(r"^inverse\W?_?", "inverse.", name)
    name = re.sub(r"^quasi\W?_?(?=[bp])", "quasi", name)

    if _is_negative_binomial(name, link, text):
        return NegativeBinomialModel()
    if name in _named_kinds():
        if link:
            raise InputError(f"family: {name!r} takes no link or other argument, as in {text!r}.")
        return KINDS[name]()
    if name in _FAMILIES:
        kind = QuasiLikelihoodModel if name.startswith("quasi") else GeneralisedLinearModel
        return _build_glm(kind, _build_statsmodels_family(name, link))
    raise _unknown_family_error(text)


def _named_kinds() -> list[str]:
    """Return the keys of `KINDS` that `family` accepts, including any that a user has added."""
    return [name for name in KINDS if name not in _KINDS_NOT_NAMED]


def _is_negative_binomial(name: str, link: str | None, text: str) -> bool:
    """Return whether a name means "negbin", and raise an error if it means a related model.

    `text` is the option as the user wrote it, from which `name` and `link` were parsed.
    """
    letters = re.sub(r"[\W_]", "", name)
    for pattern, difference in _RELATIVES_OF_NEGBIN.items():
        if re.fullmatch(pattern, letters):
            raise InputError(
                f"family: {text!r} is not available: it {difference}. The negative binomial here "
                "is 'negbin', or NB2, whose variance is mean + mean² / theta."
            )

    if not _NAMES_OF_NEGBIN.fullmatch(letters):
        return False
    if link and link != "log":
        raise InputError(
            f"family: {name!r} takes no link but the logarithm, and estimates its own theta, so "
            f"{text!r} is not available. For another link or a known theta, pass "
            "sm.families.NegativeBinomial(link, alpha=1 / theta)."
        )
    return True


def _build_statsmodels_family(name: str, link: str | None) -> object:
    """Return the statsmodels family for R's names of a family and, optionally, a link."""
    from statsmodels.genmod import families

    family_class = getattr(families, _FAMILIES[name])
    if not link:
        return family_class()
    if link not in _LINKS:
        raise InputError(
            f"family: the link must be one of {quote_items(_LINKS, 20)}, not {link!r}."
            f"{did_you_mean(link, _LINKS)}"
        )
    link_class = getattr(families.links, _LINKS[link])
    return family_class(link_class(), check_link=False)


def _build_glm(kind: type[GeneralisedLinearModel], family: object) -> GeneralisedLinearModel:
    """Return a model of this kind with its own copy of a statsmodels family."""
    model = kind(copy.deepcopy(family))
    if model.is_binomial:
        model.family.n = 1  # statsmodels leaves the numbers of trials of its last fit here
    return model


def _unknown_family_error(family: object) -> InputError:
    """Return the error for a family that is not recognised, with a hint at what was meant."""
    names = [*_FAMILIES, *_named_kinds()]
    text = str(family).lower()
    hints = [hint for prefix, hint in _HINTS_BY_PREFIX.items() if text.startswith(prefix)]
    hint = hints[0] if hints else did_you_mean(family, names)
    return InputError(
        f"family: expected {quote_items(names, 20)} or a statsmodels family such "
        f"as sm.families.Tweedie(var_power=1.5), not {family!r}.{hint}"
    )
