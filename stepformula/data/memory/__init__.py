"""Tables in memory (pandas, Polars, Arrow, arrays), their weights, and new rows to predict."""
