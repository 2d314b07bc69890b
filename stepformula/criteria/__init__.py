"""The criteria that compare models, such as AIC, and the rule that a search applies to them."""
