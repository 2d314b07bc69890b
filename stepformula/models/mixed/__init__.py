"""The parts of mixed models that know names. The arithmetic is in `core/mixed/`.

fitters             a sample's random terms and columns, as the arrays that are fitted
checks              the random terms that the data cannot support
reduce_random       backward elimination of random effects, for the option of that name
random_effects      the fitted variances and effects: their tables, and their part in predictions
anova               the contrasts that test each term, of types 1, 2 and 3
"""
