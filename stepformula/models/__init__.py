"""What is fitted: the kinds of model, and the code that they share.

- `kinds/` has a module for each kind of model, such as linear or Cox. A new kind goes there.
- `families.py` lists the kinds in `KINDS`, and picks one from the option `family`.
- `model.py` is the interface that every kind implements. `likelihood_model.py`, `rowwise.py` and
  `categorical_model.py` are base classes that implement most of it.
- `hypothesis_tests.py` reads the options that choose the tests and the covariance.
- `responses/` checks and reads the responses that are more than a column of numbers.
- `mixed/` has what mixed models need beyond their kind: checks, random effects and their removal.
- `fits/` has the base classes of a fitted model, with its coefficients and standard errors.
- `prediction/` predicts from a fit, and `performance/` measures how good predictions are.
- `statsmodels/` converts a fit to a statsmodels result.
"""
