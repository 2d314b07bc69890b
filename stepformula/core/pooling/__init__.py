"""Pooling the fits of one model to the m tables of a multiple imputation.

- `rubin.py`: the pooled estimates, their covariance and their tests.
- `table_fits.py`: the fit of some columns to one table, in the form that pooling needs.
- `engine.py`: the engine that scores a search's moves by pooled Wald tests.
"""
