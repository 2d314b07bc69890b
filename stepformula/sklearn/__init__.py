"""Stepwise selection as scikit-learn estimators. They need the extra `sklearn`."""

from stepformula.errors import import_extra

import_extra("sklearn", "sklearn")  # first, so that a user who lacks it is told what to install

from stepformula.sklearn.classifier import StepwiseClassifier  # noqa: E402
from stepformula.sklearn.regressor import StepwiseRegressor  # noqa: E402
from stepformula.sklearn.selector import StepwiseSelector  # noqa: E402

__all__ = ["StepwiseClassifier", "StepwiseRegressor", "StepwiseSelector"]

# A pickle names a class by its module. With this public name, users' files outlast any move.
StepwiseClassifier.__module__ = __name__
StepwiseRegressor.__module__ = __name__
StepwiseSelector.__module__ = __name__
