"""Find the best subsets for any likelihood and any constraints, by branch and bound.

This search serves the likelihood models, and least squares when there are constraints on signs,
groups of terms or variance inflation. It fits one model at a time, starting from a nearby fit, and
skips each set of models that a lower bound on the *loss*, the deviance or the residual sum of
squares, rules out. Least squares without such constraints has a much quicker search in
`least_squares`.

In reading order:

branch_and_bound    the search, with a worked example
best_models         the best models found, and the cutoffs that they set
fits                what the search needs of a fit, and such fits by least squares
likelihood_fits     such fits by maximum likelihood
mixed_fits          such fits of mixed models
lower_bounds        what one fit proves about the models inside it
signs               checking a model's signs as the result would report them
"""
