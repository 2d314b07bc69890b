"""The inner loop of branch and bound for least squares, which numba compiles if it is installed.

A *node* is a model in which some terms are still *free* to be deleted. It holds the coefficients b
of their columns, and their part V of the inverse of X'X. Deleting the columns D raises the residual
sum of squares (ssr) by b_D' inv(V_DD) b_D, which is called the *cost* of the deletion.

A node's free terms are sorted by cost, cheapest first. Child i deletes term i, with all the terms
that contain it, and leaves free only the terms before it. So every subset is reached once, and the
most costly deletions, which are the likeliest to be pruned, head the largest subtrees.

In reading order:

state       the arrays that all of these functions share
depth_first the loop that walks the tree
deletion    computing a child from its parent
bounds      lower bounds on the ssr, which prune subtrees
addition    a quicker search of the subtrees in which only small models can qualify
recording   storing the models that qualify, and breaking ties

Nothing here may allocate an array or raise an error, as the code is compiled without reference
counts. That is also why the loops are written out and the scratch arrays have several uses.
"""
