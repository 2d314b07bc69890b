"""Turn the arguments of an entry point, such as `step`, into a problem and a running search.

A call passes through `first_argument`, `search.build_problem` and `search_runner` in turn. The
other modules serve `first_argument`. `scope_option` reads `scope=`, and the rest read a fitted
model that is given in place of a formula, starting from `from_fitted_model`.
"""
