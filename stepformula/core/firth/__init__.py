"""Firth's logistic regression, which maximises the likelihood times Jeffreys' prior.

- `objective.py` has the penalised log-likelihood of one model, and its derivatives.
- `solver.py` climbs to the nearest maximum, over all coefficients or under linear constraints.
- `maxima.py` chooses where to start, as there may be several maxima.
- `profile.py` finds the tests and intervals of linear combinations of the coefficients.
- `engine.py` scores a search's moves by penalised likelihood-ratio tests.
"""
