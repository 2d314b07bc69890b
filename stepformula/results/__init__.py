"""The result of a stepwise search: its fit, tables, summary and saved form.

`step_results` has the public class, and `interface/` the groups of methods that it inherits.
`report/` has the table for a paper, and `evaluate` the scores on held-out rows.
"""
