"""Evaluate the expressions of a formula, such as `log(x)`, on the columns of a table."""
