"""The result of a stepwise search: its fit, tables, summary and saved form."""
