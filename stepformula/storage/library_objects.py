"""Saving other libraries' objects by their public names and parameters.

A result may hold a statsmodels family or link, a patsy contrast, a scipy distribution, a module,
or a function such as ``np.log``. Their own pickles name private modules and attributes, which
change between versions. `decompose` describes such an object by a tag and public parts instead,
and ``BUILDERS[tag](*parts)`` rebuilds it. For example, ``np.log`` is ``("named", "numpy", "log")``.

Only modules that are already imported are searched, so saving never imports a library.
"""

import importlib
import sys
from collections.abc import Callable
from types import FunctionType, ModuleType
from typing import Any

from stepformula.storage.nodes import TaggedParts

# The modules whose public functions and classes are saved by name.
_PUBLIC_MODULES = ("builtins", "math", "numpy", "scipy.special", "scipy.stats", "pandas", "patsy")
# The attribute in which a function made by `patsy.stateful_transform` keeps its class.
_STATEFUL_ATTRIBUTE = "__patsy_stateful_transform__"
_FAMILIES_MODULE = "statsmodels.genmod.families"
_LINKS_MODULE = "statsmodels.genmod.families.links"
# By module and class, the constructor's arguments, separated by spaces. Each is also an attribute.
_CONSTRUCTOR_ARGUMENTS = {
    "patsy": {
        "Treatment": "reference",
        "Sum": "omit",
        "Poly": "scores",
        "Helmert": "",
        "Diff": "",
        "ContrastMatrix": "matrix column_suffixes",
    },
    _FAMILIES_MODULE: {
        **dict.fromkeys(["Binomial", "Poisson", "Gamma", "Gaussian", "InverseGaussian"], "link"),
        "NegativeBinomial": "link alpha",
        "Tweedie": "link var_power eql",
    },
    _LINKS_MODULE: {
        **dict.fromkeys(["Identity", "Log", "LogC", "Sqrt", "InversePower", "InverseSquared"], ""),
        **dict.fromkeys(["Logit", "Cauchy", "CLogLog", "LogLog"], ""),
        **dict.fromkeys(["CDFLink", "Probit"], "dbn"),
        "Power": "power",
        "NegativeBinomial": "alpha",
    },
}


def decompose(value: object) -> TaggedParts | None:
    """Describe a library's object by its public name and parameters.

    Returns
    -------
    tuple or None
        A tag, followed by the arguments of ``BUILDERS[tag]``. None if the object cannot be rebuilt
        from public names: it is the user's own, or a family whose variance function was replaced.
    """
    if isinstance(value, ModuleType):
        is_registered = sys.modules.get(value.__name__) is value
        return ("module", value.__name__) if is_registered else None

    cls = type(value)
    if cls.__module__ == _LINKS_MODULE and cls.__name__.islower():
        cls = cls.__mro__[1]  # a deprecated alias such as `logit` is a subclass of the real link
    for module, arguments_by_class in _CONSTRUCTOR_ARGUMENTS.items():
        if cls.__name__ in arguments_by_class and _namespace(module).get(cls.__name__) is cls:
            argument_names = arguments_by_class[cls.__name__].split()
            arguments = {name: getattr(value, name) for name in argument_names}
            if module == _FAMILIES_MODULE and not _has_default_variance(value, arguments):
                return None
            return "instance", module, cls.__name__, arguments

    return (
        _decompose_public_callable(value)
        or _decompose_distribution(value)
        or _decompose_stateful_transform(value)
    )


def _decompose_public_callable(value: object) -> TaggedParts | None:
    """Describe a library's public function or class by its name, or return None for any other.

    Of several names for one object, such as np.abs and np.absolute, its `__name__` is preferred.
    """
    if not callable(value):
        return None
    for module in _PUBLIC_MODULES:
        members = _namespace(module).items()
        names = [name for name, member in members if member is value and name[0] != "_"]
        if names:
            own_name = getattr(value, "__name__", None)
            return "named", module, own_name if own_name in names else names[0]
    return None


def _decompose_distribution(value: Any) -> TaggedParts | None:
    """Describe a scipy distribution, or return None for any other object.

    It may be frozen, as ``norm(0, 2)`` is. It may also be a copy of ``norm`` itself, as in a probit
    link that has been copied, which a search for the identical object does not find.
    """
    if not type(value).__module__.startswith("scipy.stats."):
        return None
    if type(value).__name__.endswith("_frozen"):
        return "frozen", value.dist, list(value.args), dict(value.kwds)

    original: Any = _namespace("scipy.stats").get(getattr(value, "name", ""))
    # `a` and `b` are the ends of the support.
    if type(original) is type(value) and (original.a, original.b) == (value.a, value.b):
        return "named", "scipy.stats", value.name
    return None


def _decompose_stateful_transform(value: object) -> TaggedParts | None:
    """Describe a function made by `patsy.stateful_transform`, or the class that it wraps.

    patsy gives the function the name of the class, so `pickle` can find only one of the two.
    """
    if isinstance(value, FunctionType) and hasattr(value, _STATEFUL_ATTRIBUTE):
        return "stateful function", getattr(value, _STATEFUL_ATTRIBUTE)
    if isinstance(value, type):
        module = value.__module__
        name = value.__qualname__
        if getattr(_namespace(module).get(name), _STATEFUL_ATTRIBUTE, None) is value:
            return "stateful class", module, name
    return None


def _namespace(module: str) -> dict[str, object]:
    """Return a module's members by name, or none if the module has not been imported."""
    return dict(vars(sys.modules[module])) if module in sys.modules else {}


def _has_default_variance(family: Any, arguments: dict[str, object]) -> bool:
    """Return whether a family has the variance function that its constructor would give it."""
    default = _build_instance(_FAMILIES_MODULE, type(family).__name__, arguments).variance
    return type(family.variance) is type(default) and all(
        getattr(family.variance, name, None) == getattr(default, name, None)
        for name in ("power", "alpha")
    )


def _import_member(module: str, name: str) -> Any:
    return getattr(importlib.import_module(module), name)


def _build_instance(module: str, class_name: str, arguments: dict[str, object]) -> Any:
    # A family's link was checked when the family was first made. A second check would fail if the
    # link is the user's own and could not be loaded, since a placeholder then stands in for it.
    skip_check = {"check_link": False} if module == _FAMILIES_MODULE else {}
    return _import_member(module, class_name)(**arguments, **skip_check)


# By tag, the function that rebuilds an object from the parts that `decompose` gave.
BUILDERS: dict[str, Callable[..., object]] = {
    "module": importlib.import_module,
    "named": _import_member,
    "instance": _build_instance,
    "frozen": lambda distribution, args, kwargs: distribution(*args, **kwargs),
    "stateful function": lambda cls: _import_member("patsy", "stateful_transform")(cls),
    "stateful class": lambda module, name: getattr(
        _import_member(module, name), _STATEFUL_ATTRIBUTE
    ),
}
