"""The design matrix of a formula, laid out so that any set of its terms can be scored.

A set of terms must score exactly as its own smaller formula would if it were fitted afresh.
Deleting columns from patsy's matrix for the full formula does not achieve that, because patsy
codes a term by what else is in the formula.

A worked example
----------------
Let the factor a have the levels p, q and the factor b the levels u, v, w. patsy makes::

    y ~ 0 + a + b      a[p]  a[q]  b[T.v]  b[T.w]
    y ~ 0 + b          b[u]  b[v]  b[w]

Deleting a's columns from the first matrix leaves b[T.v] and b[T.w]. That model fixes the mean of
level u at zero, so it is not `y ~ 0 + b`. The two columns of a also supplied the constant.

The remedy is to cut the columns into *blocks* that do not depend on the rest of the formula. A
block is the columns of one combination of variables, with every factor under its reduced contrasts
(one column fewer than levels). A term has a block for each subset of its factors, and its numeric
variables are in all of them. With x numeric::

    term     its blocks            block    its columns
    a        1, a                  1        the constant
    b        1, b                  a        a[T.q]
    x:a:b    x, x:a, x:b, x:a:b    b        b[T.v]  b[T.w]

A model spans the union of its terms' blocks. So `0 + a + b` is the blocks 1, a, b. Removing the
term a removes only the block a, since the term b still needs the block 1. What is left spans the
same space as b[u], b[v], b[w], and the removal has one degree of freedom, as it should.

The search works on blocks. Only the chosen model is put in patsy's own coding, whose columns are
linear combinations of the blocks' columns: here b[u] = 1 - b[T.v] - b[T.w]. `Design.subterms`
lists patsy's columns, and `Design.recoding_matrix` gives the combinations.

Variables and terms are referred to by their positions in `Formula.variables` and `Formula.terms`.
"""

import itertools
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import prod
from typing import Any, NamedTuple

import numpy as np

from stepformula.core.arrays import Floats, Ints
from stepformula.errors import InputError
from stepformula.formula.design.blocks import Block, blocks_of_term, check_design_size
from stepformula.formula.design.contrasts import FactorCoding, build_factor_coding
from stepformula.formula.design.search_terms import TermColumns
from stepformula.formula.evaluate.evaluation import TransformState
from stepformula.formula.formula import Formula
from stepformula.formula.parse.random_terms import RandomTerm
from stepformula.formula.parse.terms import Term
from stepformula.formula.values.levels import Levels
from stepformula.formula.values.missing_indicators import MISSING_LABEL

# The columns made by multiplying variables: each variable with its contrast matrix, or with None
# if it is numeric. The first variable's columns change fastest, as in patsy.
VariableProduct = tuple[tuple[int, Floats | None], ...]
# By the name of a categorical column: its categories, and whether they are ordered.
Categories = dict[str, tuple[list[Any], bool]]


class Subterm(NamedTuple):
    """Some of a term's columns in patsy's coding, under one choice of contrasts.

    Attributes
    ----------
    term
        The term that the columns belong to, or None for the intercept.
    product
        The variables and contrast matrices whose product gives the columns.
    names
        patsy's name for each column.
    """

    term: int | None
    product: VariableProduct
    names: list[str]


@dataclass
class Design:
    """A formula, with all that was taken from the data to turn rows into columns.

    Attributes
    ----------
    formula
        The parsed formula.
    widths
        The number of columns of each variable, under reduced contrasts for a factor.
    codings
        The contrast matrices of each variable that is a factor.
    transform_states
        By variable, the fitted state of its transforms, such as a spline's knots.
    response_levels
        The levels of a response that is coded 0, 1 and so on, or None for a numeric one.
    categories
        The categories of the categorical columns whose order an expression may use.
    level_counts
        For each factor, the number of observations at each level.
    fills
        For each numeric variable with missing values that missing="indicator" keeps, the numbers
        that replace them. Its last column, which `widths` counts, marks those rows.
    nested_groupings
        In a mixed model, the groupings whose groups each lie within one of the clusters that a
        resample draws. `data/groupings.py` explains them.
    """

    formula: Formula
    widths: dict[int, int]
    codings: dict[int, FactorCoding] = field(default_factory=dict)
    transform_states: TransformState = field(default_factory=dict)
    response_levels: list[Any] | None = None
    categories: Categories = field(default_factory=dict)
    level_counts: dict[int, Ints] = field(default_factory=dict)
    fills: dict[int, Floats] = field(default_factory=dict)
    nested_groupings: list[Term] = field(default_factory=list)

    @cached_property
    def term_blocks(self) -> dict[int, list[Block]]:
        """The blocks of each term that is not excluded."""
        terms = self.formula.terms
        return {
            term: blocks_of_term(terms[term], self.codings) for term in self.formula.usable_terms
        }

    @cached_property
    def blocks(self) -> dict[Block, range]:
        """Each block's columns. The constant is column 0, even if no model has it."""
        columns: dict[Block, range] = {(): range(1)}
        end = 1
        for blocks in self.term_blocks.values():
            for block in blocks:
                if block not in columns:
                    start = end
                    end += prod(map(self.widths.__getitem__, block))
                    columns[block] = range(start, end)
        return columns

    @property
    def width(self) -> int:
        """The number of columns in all the blocks, with the constant."""
        return next(reversed(self.blocks.values())).stop

    def block_product(self, block: Block) -> VariableProduct:
        """Return a block as a product of its variables, each factor under reduced contrasts."""
        if len(block) == 1 and block[0] not in self.codings:  # quicker, for thousands of columns
            return ((block[0], None),)
        return tuple([(v, self.codings[v].reduced if v in self.codings else None) for v in block])

    @cached_property
    def block_products(self) -> list[VariableProduct]:
        """The `block_product` of every block, which together give all the columns."""
        return [self.block_product(block) for block in self.blocks]

    def width_of(self, product: VariableProduct) -> int:
        """Return the number of columns of a product of variables."""
        return prod(
            [self.widths[v] if contrast is None else contrast.shape[1] for v, contrast in product]
        )

    @cached_property
    def term_columns(self) -> TermColumns:
        """The terms with their columns, as a search sees them.

        A term that is excluded, or has a factor with only one level, gets no columns. An
        intercept is in every model, so the constant is listed only if the formula has none.
        """
        formula = self.formula
        block_ranges: list[list[range]] = [[] for _ in formula.terms]
        for term, blocks in self.term_blocks.items():
            has_columns = not self.codings or all(self.widths[v] for v in formula.terms[term])
            if has_columns:
                block_ranges[term] = [
                    self.blocks[block] for block in blocks if block or not formula.intercept
                ]
        return TermColumns(
            formula.labels,
            block_ranges,
            formula.margins,
            formula.containers,
            formula.forced,
            formula.excluded,
        )

    def subterms(self, terms: Iterable[int]) -> list[Subterm]:
        """Return the columns that patsy would make for a formula of these terms, in its order.

        patsy groups the terms by their numeric variables. Within a group it takes them in order
        of degree, and codes each to add just what the earlier ones do not span.
        """
        variables_of = self.formula.terms
        groups: dict[frozenset[int], list[int | None]] = {frozenset(): []}
        if self.formula.intercept:
            groups[frozenset()].append(None)
        for member in terms:
            numeric = frozenset(variables_of[member]).difference(self.codings)
            groups.setdefault(numeric, []).append(member)

        subterms = []
        for numeric, group in groups.items():
            spanned: set[object] = set()
            for term in sorted(group, key=lambda t: 0 if t is None else len(variables_of[t])):
                variables = () if term is None else variables_of[term]
                for is_full in self._choose_contrasts(variables, numeric, spanned):
                    used = [v for v in variables if v in numeric or v in is_full]
                    subterms.append(self._build_subterm(term, used, is_full))
        return subterms

    def random_subterms(self, term: RandomTerm) -> list[Subterm]:
        """Return the columns that patsy would make for the left side of a random term."""
        formula = replace(self.formula, terms=list(term.slopes), intercept=term.intercept)
        return replace(self, formula=formula).subterms(range(len(term.slopes)))

    def _choose_contrasts(
        self, variables: Sequence[int], numeric: frozenset[int], spanned: set[object]
    ) -> list[dict[int, bool]]:
        """Return, for each subterm of a term, its factors and whether each is coded in full.

        `spanned` is patsy's record of what the group's earlier terms span. patsy updates it.
        """
        if not self.codings:
            return [{}]
        import patsy
        from patsy.redundancy import pick_contrasts_for_term

        return pick_contrasts_for_term(patsy.Term(variables), numeric, spanned)

    def _build_subterm(
        self, term: int | None, variables: list[int], is_full: dict[int, bool]
    ) -> Subterm:
        """Return the product of these variables, with patsy's names for its columns."""
        product = []
        names_by_variable = []
        for v in variables:
            coding = self.codings.get(v)
            if coding is None:
                contrast = None
                suffixes = self._numeric_suffixes(v)
            else:
                contrast = coding.matrix(is_full[v])
                suffixes = coding.full_suffixes if is_full[v] else coding.reduced_suffixes
            product.append((v, contrast))
            code = self.formula.variables[v].code
            names_by_variable.append([code + suffix for suffix in suffixes])

        # itertools varies its last argument fastest, and patsy the first variable.
        combinations = itertools.product(*reversed(names_by_variable))
        names = [":".join(reversed(combination)) for combination in combinations]
        return Subterm(term, tuple(product), names if variables else ["Intercept"])

    def _numeric_suffixes(self, variable: int) -> list[str]:
        """Return what follows a numeric variable's name in the name of each of its columns."""
        indicator_suffixes = [f"[{MISSING_LABEL}]"] if variable in self.fills else []
        width = self.widths[variable] - len(indicator_suffixes)
        suffixes = [""] if width == 1 else [f"[{j}]" for j in range(width)]
        return suffixes + indicator_suffixes

    def column_positions(self, products: Sequence[VariableProduct]) -> Ints | None:
        """Return where the products' columns are among the blocks' columns.

        The result is None unless every product is itself a block. Use `recoding_matrix` then.
        """
        positions: list[int] = []
        for product in products:
            block = tuple([v for v, _ in product])
            is_reduced = all(
                contrast is None or contrast is self.codings[v].reduced for v, contrast in product
            )
            if not is_reduced or block not in self.blocks:
                return None
            positions += self.blocks[block]
        return np.array(positions, dtype=np.intp)

    def recoding_matrix(self, products: Sequence[VariableProduct]) -> Floats:
        """Return the matrix T for which the blocks' columns, times T, are the products' columns.

        A factor under any contrast is a multiple of the constant plus a combination of its
        reduced columns. Multiplying out those sums writes a product as a sum over blocks: with a
        and b both coded in full, a:b has a summand in each of the blocks 1, a, b and a:b.

        Parameters
        ----------
        products
            The columns to express, usually those of `subterms`.

        Returns
        -------
        T : array of shape (width, total number of the products' columns)
        """
        edges = np.cumsum([0, *map(self.width_of, products)])
        T = np.zeros((self.width, edges[-1]))
        for product, start, end in zip(products, edges, edges[1:]):
            sums = [self._expand_variable(v, contrast) for v, contrast in product]
            for summand in itertools.product(*sums):
                coefficients = kronecker_product([matrix for _, matrix in summand])

                # The rows follow the product's order of variables, and a block has its variables
                # in increasing order. Give each variable an axis, slowest first, and reorder.
                axes = [(v, len(matrix)) for v, matrix in reversed(summand) if v is not None]
                variables = [v for v, _ in axes]
                sizes = [size for _, size in axes]
                order = sorted(range(len(axes)), key=variables.__getitem__, reverse=True)
                coefficients = coefficients.reshape(*sizes, end - start)
                coefficients = coefficients.transpose(*order, len(order))

                rows = self.blocks[tuple(sorted(variables))]
                T[rows.start : rows.stop, start:end] += coefficients.reshape(len(rows), end - start)
        return T

    def _expand_variable(
        self, variable: int, contrast: Floats | None
    ) -> list[tuple[int | None, Floats]]:
        """Write a variable's columns as a sum over the constant and its columns in the blocks.

        Each summand is the variable, or None for the constant, with a matrix of coefficients. A
        `contrast` of a numeric variable is a matrix that combines its columns.
        """
        if contrast is not None and variable not in self.codings:
            return [(variable, contrast)]
        if contrast is None or contrast is self.codings[variable].reduced:
            return [(variable, np.eye(self.widths[variable]))]
        coefficients = self.codings[variable].coefficients_of(contrast)
        return [(None, coefficients[:1]), (variable, coefficients[1:])]

    def terms_code(self, terms: Iterable[int]) -> str:
        """Return the right-hand side of a formula of these terms, as code that patsy reads."""
        formula = self.formula
        codes = [variable.code for variable in formula.variables]
        term_codes = [":".join(codes[v] for v in formula.terms[term]) for term in terms]
        if not formula.intercept:
            return " + ".join(["0", *term_codes])
        return " + ".join(term_codes or ["1"])

    @property
    def offset_codes(self) -> list[str]:
        """Each call of offset(), with its argument as code that patsy reads."""
        return [f"offset({self.formula.variables[index].code})" for index in self.formula.offsets]

    def response_code(self, subtract_offsets: bool) -> str:
        """Return patsy code that gives the response as numbers.

        A response with two levels becomes the indicator of the second, as in
        `I(1 * (y == 'Yes'))`. With `subtract_offsets`, the result is like `I(y - offset)`.
        """
        variables = self.formula.variables
        offsets = self.formula.offsets if subtract_offsets else []
        original = variables[self.formula.response].code
        code = original
        if self.response_levels is not None:
            event = self.response_levels[1]
            if code.startswith("C("):
                code = code.removeprefix("C")
            code = _as_operand(code)
            code = f"1 * {code}" if event is True else f"1 * ({code} == {event!r})"
        elif offsets:
            code = _as_operand(code)
        for offset in offsets:
            code += f" - {_as_operand(variables[offset].code)}"
        return code if code == original else f"I({code})"


def kronecker_product(matrices: Sequence[Floats]) -> Floats:
    """Return the Kronecker product in which the first matrix's index changes fastest."""
    result: Floats = np.ones((1, 1))
    for matrix in matrices:
        result = np.kron(matrix, result)
    return result


def _as_operand(code: str) -> str:
    """Put code in brackets, unless it is a name or a single call."""
    return code if re.fullmatch(r"[\w.]*(\([^()]*\))?", code) else f"({code})"


def build_design(
    formula: Formula,
    widths: dict[int, int],
    levels: dict[int, Levels],
    rows: int,
    fills: dict[int, Floats] | None = None,
) -> Design:
    """Code the factors of a formula, and return its design.

    Parameters
    ----------
    formula
        The parsed formula.
    widths
        The number of columns of each numeric variable.
    levels
        The levels of each factor in the rows used.
    rows
        The number of rows, on which the limit for the number of columns depends.
    fills
        The replacements of each numeric variable's missing values, if it has any. Such a variable
        gets one column more than `widths` says.
    """
    fills = fills or {}
    widths = widths | {v: widths[v] + 1 for v in fills}
    # The size is checked first, because a contrast matrix may itself be large.
    widths |= {v: factor.n_codes - 1 for v, factor in levels.items()}
    check_design_size(formula, widths, levels, rows)

    codings = {
        v: build_factor_coding(factor, formula.variables[v].label) for v, factor in levels.items()
    }
    for v, coding in codings.items():
        widths[v] = coding.reduced.shape[1]
        if coding.fixed:  # the user gave the contrast as a matrix
            _check_matrix_contrast(formula, v)

    counts = {
        v: np.append(factor.counts, factor.n_missing) if factor.n_missing else factor.counts
        for v, factor in levels.items()
        if factor.counts is not None
    }
    return Design(formula, widths, codings, level_counts=counts, fills=fills)


def _check_matrix_contrast(formula: Formula, variable: int) -> None:
    """Raise an error if some model could need this factor to be coded in full.

    A contrast that is given as a matrix has no full form. The reduced form is enough for a term
    only if the same term without the factor is sure to be in the model too.
    """
    guaranteed = {frozenset(term) for term in formula.terms} if formula.hierarchy else set()
    if formula.intercept:
        guaranteed.add(frozenset())
    for term in formula.usable_terms:
        variables = frozenset(formula.terms[term])
        if variable in variables and variables - {variable} not in guaranteed:
            raise InputError(
                f"{formula.labels[term]!r} has a contrast given as a matrix, which needs the "
                "intercept and every term that it contains in the model. Add them and keep "
                "hierarchy=True, or use a contrast such as Sum or Treatment."
            )
