"""Multiply imputed data: several completed copies of a table that had missing values.

- `imputations.py`: the public class `Imputations`, which checks and holds the tables.
- `long_format.py`: splitting the stacked table that other programs write.
- `source.py`: reading the tables into samples that share one design.
- `stacked.py`: the warning for imputations that are passed as plain data.

The pooling of their fits is in `core/pooling/`.
"""
