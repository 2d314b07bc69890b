"""Forward selection, which gives branch and bound a good model of most sizes to start from.

The search can skip whatever is sure to fit worse than these models, and returns them if time runs
out before it finds better ones.
"""

import numpy as np

from stepformula.subsets.space import RESPONSE, ModelBatch, ModelSpace

_ALIASED_SS = 1e-16  # a unit column whose residual sum of squares is no more than this adds nothing


def forward_selection(space: ModelSpace, max_rank: int) -> ModelBatch:
    """Return the models on a forward path, from the forced terms until `max_rank` is reached.

    Each step adds the term whose columns, taken one at a time, lower the residual sum of squares
    most on average. That choice is rough, but the rank and the residual sum of squares (ssr) of
    each chosen model are exact. A term may enter only after its *margins*, as `a:b` after `a`.

    `space` has the columns, at unit length, and says which terms are forced and which are *free*
    to be chosen.
    """
    owners = space.owners_of(space.free)  # the term of each free column
    widths = np.maximum(np.bincount(owners, minlength=space.n_terms), 1)

    # Regress the free columns and the response on the forced terms.
    targets = [*space.columns_of(space.free), RESPONSE]
    span = space.factorise(space.columns_of(space.forced), targets)
    residuals = span.residuals.T.copy()  # a row for each free column, and last the response
    columns = residuals[:-1]
    response = residuals[-1]
    rank = len(span.basis) + space.intercept

    # A term may enter when this is 0. It is infinite for a term that is already in, or not free.
    n_missing_margins = np.full(space.n_terms, np.inf)
    for term in space.free:
        n_missing_margins[term] = len(space.margins[term].difference(space.forced))

    path = [space.pack_terms(space.forced)]  # each model's terms, as packed bits
    ranks = [rank]
    ssr = [response @ response]
    while rank < max_rank and len(path) <= len(space.free):
        # Choose the term.
        squares = np.einsum("cr,cr->c", columns, columns)
        gains = (columns @ response) ** 2 / np.where(squares > _ALIASED_SS, squares, np.inf)
        mean_gains = np.bincount(owners, gains, space.n_terms) / widths
        term = int(np.where(n_missing_margins == 0, mean_gains, -1.0).argmax())

        # Project its columns out of all the residuals, in place.
        for position in np.flatnonzero(owners == term):
            column = residuals[position]
            square = column @ column
            if square > _ALIASED_SS:
                residuals -= np.outer(residuals @ column / square, column)
                rank += 1

        # Record the model. The terms that contain this one now lack one margin fewer.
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
