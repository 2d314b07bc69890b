"""Stepwise selection as scikit-learn estimators. They need the extra `sklearn`."""

from stepformula.sklearn.estimators import StepwiseClassifier, StepwiseRegressor, StepwiseSelector

__all__ = ["StepwiseClassifier", "StepwiseRegressor", "StepwiseSelector"]
