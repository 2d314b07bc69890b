"""Which streams have salamanders? A logistic model with a random effect for each stream."""

from stepformula import cross_validate, datasets, step

visits = datasets.salamanders()
visits["seen"] = visits.pop("count") > 0
formula = "seen ~ force(mined) + . - visit + (1 | site)"

result = step(formula, visits, family="binomial")
print(result.report())
print(result.random_effects.nlargest(3, "estimate"))  # the streams that do best for their kind
print(cross_validate(formula, visits, cv=5, family="binomial", random_state=0))  # on new streams
