"""The keyword options that the entry points share: their defaults, and the checks of their values.

An entry point passes its keywords to `validate_options`, and hands the resulting `Options` down.
"""

from stepformula.options.checks import (
    check_cap,
    check_choice,
    check_count,
    check_criterion,
    check_flag,
    check_number,
    check_scale,
)
from stepformula.options.definitions import NAMES, READING, Inherited, Options
from stepformula.options.keywords import validate_options

__all__ = [
    "NAMES",
    "READING",
    "Inherited",
    "Options",
    "check_cap",
    "check_choice",
    "check_count",
    "check_criterion",
    "check_flag",
    "check_number",
    "check_scale",
    "validate_options",
]
