"""Turn the arguments of an entry point, such as `step`, into a problem and a running search.

A call passes through three modules in turn: `first_argument`, `build_problem` and `search_runner`.
The others serve `first_argument`. `scope_option` reads `scope=`, and the rest read a fitted model
that is given in place of a formula, starting from `from_fitted_model`.
"""
