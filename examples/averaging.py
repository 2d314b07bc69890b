"""Does mining reduce the number of salamanders? Average the models that fit about equally well."""

from stepformula import best_subsets, datasets, step

counts = datasets.salamanders()
formula = "count ~ force(mined) + . - site - visit"
print(step(formula, counts, family="poisson"))  # which notes that the counts are overdispersed

by_site = {"cov_type": "cluster", "cov_kwds": {"groups": "site"}}  # each was visited four times
near = best_subsets(formula, counts, family="negbin", criterion="aicc", within=6, **by_site)
print(near)
print(near.average().report())
