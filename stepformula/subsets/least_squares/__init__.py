"""Find the best subsets for least squares, by branch and bound on the data's cross-products.

Deleting terms never lowers the residual sum of squares (ssr). So the ssr of a model is a lower
bound for all the models inside it, and they can be skipped together if that bound is already worse
than the best known models of their sizes. `general.branch_and_bound` works through an example. This
folder handles least squares with no constraint but hierarchy, where a model can be scored from its
parent in a few operations, without a fit.

In reading order:

branch_and_bound    the whole method, from start to finish
best_models         the best models found, and the cutoffs that they set
ordering            the order of models, and the rule for ties
enumeration         scoring every model, for `all_subsets` and for small branches
greedy              forward selection, which sets the first cutoffs
redundant_terms     terms that add nothing or duplicate another, which the search skips
aliased_branches    splitting the problem until its columns are well conditioned
kernel/             the inner loop, which searches one well-conditioned branch
worker              one thread's arrays for the kernel
thread_pool         sharing a branch among threads
compiling           deciding when to compile the kernel with numba
"""
