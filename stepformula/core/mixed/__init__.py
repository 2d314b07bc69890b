"""The arithmetic of mixed models, whose linear predictor is X beta + Z b with b random.

As in Bates, Mächler, Bolker and Walker (2015, Journal of Statistical Software 67), the random
effects are written b = Lambda u. The *spherical* effects u are independent, and have the residual
variance, or 1 in a model that has none. Lambda repeats a small lower triangular *template* for each
level of each random term, and theta is the vector of the templates' entries. Every fit rests on the
*penalised cross-products*

    A = Lambda' Z'WZ Lambda + I,    with W the weights of the rows.

In reading order:

random_design       Z and Lambda, and their products
elimination         the order in which A is factorised, chosen once
sparse_cholesky     its factorisation, and the entries of its inverse that gradients need
optimiser           the minimisation of a deviance over theta
fitter              what the linear and the generalised fits share
linear              the profiled ML and REML deviances of a linear mixed model
satterthwaite       the degrees of freedom of its t and F tests
laplace             the Laplace approximation for binomial and Poisson models
engine              the moves of a stepwise search
"""
