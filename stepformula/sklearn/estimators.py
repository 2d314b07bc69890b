"""The three estimators. Import them from `stepformula.sklearn`."""

from stepformula.sklearn import StepwiseClassifier, StepwiseRegressor, StepwiseSelector

__all__ = ["StepwiseClassifier", "StepwiseRegressor", "StepwiseSelector"]
