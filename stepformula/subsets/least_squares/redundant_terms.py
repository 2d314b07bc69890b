"""Terms that add nothing to a model, or that duplicate another term.

If `b` is a copy of `a`, the models {b} and {a, b} fit just as {a} does. They lose the tie with it,
which goes to fewer terms and then to earlier ones. So a search for the best subsets may skip `b`,
and restore the models that have it at the end.

A term is *free* if the search may put it in or leave it out. Its *margins* are the terms that
hierarchy requires beside it, and its *containers* are the terms that require it.
"""

import numpy as np

from stepformula.core.arrays import Ints
from stepformula.subsets.space import ModelSpace

Duplicates = dict[int, list[int]]  # for a term, the later terms that have the same span

_SAME_COLUMN = 1e-13  # unit columns that are closer than this give tied models
_SAME_PRODUCT = 1e-10  # columns whose products with the probe are this close are compared in full


def find_duplicates(space: ModelSpace) -> Duplicates:
    """Find the free terms whose one column equals that of an earlier term, up to scale.

    A term with a free margin or a free container is passed over, since hierarchy would not let it
    take the place of its duplicate.
    """
    if space.independent:
        return {}
    free = set(space.free)
    terms = [
        term
        for term in sorted(free)
        if len(space.columns[term]) == 1
        and free.isdisjoint(space.margins[term] | space.containers[term])
    ]

    # Up to sign, duplicates have the same product with any vector, so sorting makes them adjacent.
    probe = np.sin(np.arange(1.0, len(space.matrix) + 1) ** 2)
    products = np.abs(probe @ space.matrix[:, space.columns_of(terms)])
    order = np.argsort(products)
    run_starts = np.flatnonzero(np.diff(products[order]) > _SAME_PRODUCT) + 1

    duplicates: Duplicates = {}
    # In each run of nearly equal products, compare the columns in full with the earliest term's.
    for run in np.split(order, run_starts):
        if len(run) > 1:
            first, *later = (terms[position] for position in np.sort(run))
            later_columns = space.columns_of(later)
            span = space.factorise(space.columns_of([first]), later_columns)
            is_close = np.linalg.norm(span.residuals, axis=0) < _SAME_COLUMN
            is_aliased = space.residual_ss(span, later_columns) == 0
            duplicates[first] = [term for term, same in zip(later, is_close & is_aliased) if same]
    return duplicates


def find_equivalent_models(space: ModelSpace, duplicates: Duplicates, members: Ints) -> list[Ints]:
    """Return the models that add one redundant term to a model, or swap a term for a duplicate.

    The given model, `members`, and those returned are sets of terms as packed bits.
    """
    included = set(space.terms_of(members))
    addable = [
        term for term in space.free if term not in included and space.margins[term] <= included
    ]
    new_columns = space.columns_of(addable)
    span = space.factorise(space.columns_of(space.margins_first(included)), new_columns)
    independent_columns = set(new_columns[space.residual_ss(span, new_columns) > 0].tolist())

    redundant = [term for term in addable if independent_columns.isdisjoint(space.columns[term])]
    models = [members | space.pack_terms([term]) for term in redundant]
    for term in included.intersection(duplicates):
        without_term = members & ~space.pack_terms([term])
        models += [without_term | space.pack_terms([duplicate]) for duplicate in duplicates[term]]
    return models
