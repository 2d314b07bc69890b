"""Forward selection, which gives branch and bound a good model of most sizes to start from.

These models set the first cutoffs, and stand in for better ones if time runs out early.
"""

import numpy as np

from stepformula.subsets.space import ModelBatch, ModelSpace

_ALIASED_SS = 1e-16  # a unit column whose residual sum of squares is no more than this adds nothing


def forward_selection(space: ModelSpace, max_rank: int) -> ModelBatch:
    """Return the models on a forward path, from the forced terms until `max_rank` is reached.

    Each step adds the term whose columns, taken one at a time, lower the residual sum of squares
    most on average. That choice is rough, but the figures of the chosen models are exact.
    """
    owners = space.owners_of(space.free)
    widths = np.maximum(np.bincount(owners, minlength=space.n_terms), 1)
    span = space.factorise(space.columns_of(space.forced), [*space.columns_of(space.free), -1])
    residuals = span.residuals.T.copy()  # a row for each free column, and last the response
    columns = residuals[:-1]
    response = residuals[-1]
    rank = len(span.basis) + space.intercept

    # A term may enter when this is 0. It is infinite for a term that is already in, or not free.
    n_missing_margins = np.full(space.n_terms, np.inf)
    for term in space.free:
        n_missing_margins[term] = len(space.margins[term].difference(space.forced))

    path = [space.pack_terms(space.forced)]
    ranks = [rank]
    ssr = [response @ response]
    while rank < max_rank and len(path) <= len(space.free):
        squares = np.einsum("cr,cr->c", columns, columns)
        gains = (columns @ response) ** 2 / np.where(squares > _ALIASED_SS, squares, np.inf)
        mean_gains = np.bincount(owners, gains, space.n_terms) / widths
        term = int(np.where(n_missing_margins == 0, mean_gains, -1.0).argmax())

        for position in np.flatnonzero(owners == term):
            column = residuals[position]
            square = column @ column
            if square > _ALIASED_SS:
                residuals -= np.outer(residuals @ column / square, column)
                rank += 1

        n_missing_margins[term] = np.inf
        n_missing_margins[list(space.containers[term])] -= 1
        path.append(path[-1] | space.pack_terms([term]))
        ranks.append(rank)
        ssr.append(response @ response)

    if space.independent:
        return ModelBatch.without_inherited_error(
            np.array(path), np.array(ranks), np.array(ssr), space.intercept
        )
    return space.fit(np.array(path))  # aliasing needs the proper rank test
