"""Which blocks a term has, and whether a formula's blocks have too many columns.

A block is the columns of one combination of variables, with every factor under its reduced
contrasts (one column fewer than levels). A term has a block for each subset of its factors, and
its numeric variables are in all of them. With x numeric and a, b factors::

    term x:a:b   ->   blocks  x,  x:a,  x:b,  x:a:b
    term a       ->   blocks  1,  a

A model's columns are the union of its terms' blocks. Unlike patsy's columns for a term, a block
does not depend on which other terms are in the model. `design.py` has a worked example.
"""

from collections.abc import Collection, Sequence
from itertools import combinations
from math import prod

from stepformula.formula import limits
from stepformula.formula.formula import Formula

Block = tuple[int, ...]  # the indices of its variables, in increasing order; () is the constant


def blocks_of_term(variables: Sequence[int], factors: Collection[int]) -> list[Block]:
    """Return the blocks of the term with these variables. `factors` says which are categorical."""
    if len(variables) == 1 and variables[0] not in factors:
        return [(variables[0],)]
    numeric = [v for v in variables if v not in factors]
    term_factors = [v for v in variables if v in factors]
    return [
        tuple(sorted([*numeric, *subset]))
        for size in range(len(term_factors) + 1)
        for subset in combinations(term_factors, size)
    ]


def check_design_size(
    formula: Formula, widths: dict[int, int], factors: Collection[int], n_rows: int
) -> None:
    """Raise an error if the blocks would have more columns than the limit for so many rows.

    `widths` gives each variable's number of columns. The count is checked after every term, so
    that a huge formula is refused before all its blocks are listed.
    """
    terms = [formula.terms[term] for term in formula.usable_terms]
    if not terms:
        return
    term_widths = [prod(map(widths.__getitem__, variables)) for variables in terms]
    widest_term = formula.usable_terms[term_widths.index(max(term_widths))]
    widest_label = formula.labels[widest_term]

    # So far each term counts for its largest block. A term with factors has smaller ones too.
    n_columns = sum(term_widths)
    if factors:
        counted = {tuple(sorted(variables)) for variables in terms}
        for variables in terms:
            limits.check_columns(n_columns, n_rows, widest_label)
            for block in set(blocks_of_term(variables, factors)) - counted:
                counted.add(block)
                n_columns += prod([widths[v] for v in block])
    limits.check_columns(n_columns, n_rows, widest_label)
