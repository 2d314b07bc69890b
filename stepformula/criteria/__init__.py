"""The criteria that compare models, such as AIC, and the rule that a search applies to them.

- `information_criteria.py` lists the named criteria, each with its title and its penalty.
- `compare_models.py` computes criteria and tests from a model's rank and its deviance or residual
  sum of squares.
- `rule.py` holds the user's choice of direction, criterion and thresholds.

To add an information criterion, write its penalty in `information_criteria.py` and enter it in
`CRITERIA`. Steps, tables, plots and resampling then accept its name. Branch and bound also needs to
know its form, in `subsets/penalties.py`.

A criterion that is not -2 log-likelihood plus a penalty is entered without a penalty. It is
computed in `Criteria.ranking_key` and `Criteria.reported_value`, as Cp is, and `Model.check_rule`
refuses it for the kinds of model that lack it.
"""
