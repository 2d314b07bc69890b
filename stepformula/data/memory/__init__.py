"""Tables in memory (pandas, Polars, Arrow, arrays), their weights, and new rows to predict.

`source.py` reads a table into a `Sample`, by way of `to_pandas.py` (any table to pandas),
`row_arguments.py` (weights and the subset) and `read_rows.py` (the formula's variables).
`new_data.py` reads further rows as an existing fit read its own.
"""
