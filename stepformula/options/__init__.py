"""The keyword options that the entry points share: their defaults, and the checks of their values.

An entry point passes its keywords to `validate_options`, and hands the resulting `Options` down.
"""

from stepformula.options.checks import (
    check_alpha,
    check_choice,
    check_count,
    check_criterion,
    check_flag,
    check_limit,
    check_number,
    check_scale,
)
from stepformula.options.definitions import (
    OPTION_NAMES,
    READING_AND_DISPLAY_OPTIONS,
    InheritedSettings,
    Options,
)
from stepformula.options.keywords import validate_options

__all__ = [
    "OPTION_NAMES",
    "READING_AND_DISPLAY_OPTIONS",
    "InheritedSettings",
    "Options",
    "check_alpha",
    "check_choice",
    "check_count",
    "check_criterion",
    "check_flag",
    "check_limit",
    "check_number",
    "check_scale",
    "validate_options",
]
