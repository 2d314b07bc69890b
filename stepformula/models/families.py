"""The table of kinds of model, and the option `family` that picks one."""

import copy
import re
from dataclasses import replace
from typing import Any

from stepformula.errors import InputError, listing, nearest
from stepformula.formula.sides import response_function
from stepformula.models.cox import Cox
from stepformula.models.glm import GLM
from stepformula.models.linear import Linear
from stepformula.models.model import Model
from stepformula.models.multinomial import Multinomial
from stepformula.models.negative_binomial import NegativeBinomial
from stepformula.models.ordinal import Ordinal
from stepformula.models.quasi import Quasi
from stepformula.models.testing import read_testing
from stepformula.options import Options

# A result is stored with its kind's name, so a name never changes.
KINDS: dict[str, type[Model]] = {
    "linear": Linear,
    "glm": GLM,
    "quasi": Quasi,
    "cox": Cox,
    "negbin": NegativeBinomial,
    "ordinal": Ordinal,
    "multinomial": Multinomial,
}

# R's families and links, and their classes in statsmodels.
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
_CALL = re.compile(r"""\s*([\w. -]+?)\s*(?:\(\s*(?:link\s*=\s*)?["']?([^"'()\s]*)["']?\s*\))?\s*""")
# Other packages' names for the negative binomial with variance mean + mean² / theta, in lower case
# and without their spaces, dots, hyphens and underscores.
_NEGATIVE_BINOMIAL = r"(nb|nbinom|nbinomial|neg(ative)?bin(om|omial)?)"
_NAMES_OF_NEGBIN = re.compile(rf"{_NEGATIVE_BINOMIAL}2?|glmnb|nbreg|nbglm")
# Names of its relatives, spelled likewise, with how each differs from it.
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
_ELSEWHERE = {
    "quasi(": " For a variance that is a power of the mean, pass sm.families.Tweedie.",
    "neg": _NEGBIN_HINT,
    "nb": _NEGBIN_HINT,
    "polr": " Proportional odds is family='ordinal'.",
    "logi": " Logistic regression is family='binomial'.",
    "probit": " Probit regression is family='binomial(probit)'.",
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
    if options.scale is not None and not model.takes_scale:
        raise InputError(
            f"scale: it is the variance for Cp or the dispersion for QAIC, and does not apply to "
            f"{model.title}."
        )
    return model


def _named(given: Any) -> Model:
    from statsmodels.genmod import families

    family, kinds = given, [name for name in KINDS if name not in ("linear", "glm", "quasi")]
    kind = GLM
    if isinstance(given, str) and (call := _CALL.fullmatch(given.lower())):
        name, link = re.sub(r"^inverse\W?_?", "inverse.", call[1]), call[2]
        name = re.sub(r"^quasi\W?_?(?=[bp])", "quasi", name)
        if _is_negative_binomial(name, link, given):
            return NegativeBinomial()
        if name in kinds:
            if link:
                raise InputError(
                    f"family: {name!r} takes no link or other argument, as in {given!r}."
                )
            return KINDS[name]()
        if name in _FAMILIES:
            kind = Quasi if name.startswith("quasi") else GLM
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
    model = kind(copy.deepcopy(family))
    if model.binomial:
        model.family.n = 1  # statsmodels leaves the trials of its last fit here
    return model


def _is_negative_binomial(name: str, link: str | None, given: str) -> bool:
    """Tell whether a name means "negbin", and refuse one that means a related model."""
    letters = re.sub(r"[\W_]", "", name)
    for pattern, difference in _RELATIVES_OF_NEGBIN.items():
        if re.fullmatch(pattern, letters):
            raise InputError(
                f"family: {given!r} is not available: it {difference}. The negative binomial here "
                "is 'negbin', or NB2, whose variance is mean + mean² / theta."
            )
    if not _NAMES_OF_NEGBIN.fullmatch(letters):
        return False
    if link and link != "log":
        raise InputError(
            f"family: {name!r} takes no link but the logarithm, and estimates its own theta, so "
            f"{given!r} is not available. For another link or a known theta, pass "
            "sm.families.NegativeBinomial(link, alpha=1 / theta)."
        )
    return True


def _with_link(family: Any, link: str | None, links: Any) -> Any:
    if not link:
        return family()
    if link not in _LINKS:
        raise InputError(
            f"family: the link must be one of {listing(_LINKS, 20)}, not {link!r}."
            f"{nearest(link, _LINKS)}"
        )
    return family(getattr(links, _LINKS[link])(), check_link=False)
