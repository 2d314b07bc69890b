"""What a user might define in a module and use in a formula."""

import enum

import numpy as np
import patsy
from statsmodels.genmod import families


def damped(x):
    return x / (1 + np.abs(x))


class Shift:
    """Subtracts the least value of the fit."""

    def memorize_chunk(self, x):
        self.least = np.min(x)

    def memorize_finish(self):
        pass

    def transform(self, x):
        return x - self.least


shift = patsy.stateful_transform(Shift)


@patsy.stateful_transform
class Decorated(Shift):
    pass


class Gain:
    def __rmul__(self, other):
        return 3 * other


class Colour(enum.Enum):
    RED = 1
    GREEN = 2
    BLUE = 3


class OwnLog(families.links.Log):
    pass


class OwnPoisson(families.Poisson):
    pass


def floored(values):
    return np.where(values > 0, values, 0.0)
