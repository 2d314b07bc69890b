"""Terms that add nothing to a model or repeat another term, which a search may pass over."""

import numpy as np

from stepformula.core.arrays import Ints
from stepformula.core.subsets.space import Space

Twins = dict[int, list[int]]  # for a term, the later ones that have the same span

_SAME = 1e-13  # a distance between columns of unit length that leaves their models tied


def find_twins(space: Space) -> Twins:
    """Among the free terms that have one column, and no link to another by hierarchy."""
    if space.independent:
        return {}
    free, twins = set(space.free), Twins()
    terms = [
        term
        for term in sorted(free)
        if len(space.columns[term]) == 1
        and free.isdisjoint(space.within[term] | space.around[term])
    ]
    # Up to its sign, twins have the same product with any vector, so sorting brings them together.
    probe = np.sin(np.arange(1.0, len(space.matrix) + 1) ** 2)
    products = np.abs(probe @ space.matrix[:, space.columns_of(terms)])
    order = np.argsort(products)
    for run in np.split(order, np.flatnonzero(np.diff(products[order]) > 1e-10) + 1):
        if len(run) > 1:
            first, *later = (terms[at] for at in np.sort(run))
            pair = space.span(space.columns_of([first]), others := space.columns_of(later))
            same = (np.linalg.norm(pair.left, axis=0) < _SAME) & (
                space.residuals(pair, others) == 0
            )
            twins[first] = [term for term, twin in zip(later, same) if twin]
    return twins


def equivalents(space: Space, twins: Twins, members: Ints) -> list[Ints]:
    """The models that add a redundant term to this one, or put a twin in a term's place."""
    inside = set(space.terms_of(members))
    legal = [t for t in space.free if t not in inside and space.within[t] <= inside]
    others = space.columns_of(legal)
    span = space.span(space.columns_of(space.ordered(inside)), others)
    useful = set(others[space.residuals(span, others) > 0].tolist())
    found = [members | space.packed([t]) for t in legal if useful.isdisjoint(space.columns[t])]
    for term in inside.intersection(twins):
        found += [members & ~space.packed([term]) | space.packed([twin]) for twin in twins[term]]
    return found
