"""A fit's columns in patsy's coding, in a form in which any subset of its terms can be refitted.

A search codes each term once, for all the models that it visits. patsy codes a term according to
the other terms in the formula. The analysis of variance must agree with statsmodels', so it adds
and removes patsy's columns. It does so with an *engine*, an object that holds a current model and
computes what adding or removing columns would change.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from stepformula.core.arrays import Ints
from stepformula.core.engine import Engine
from stepformula.formula.design.design import VariableProduct
from stepformula.models.fits.model_fit import ModelFit


class PatsyColumns:
    """The columns [1 | the fit's columns other than the intercept], numbered from 0.

    Attributes
    ----------
    term_columns
        The indices of each term's columns. The terms are in patsy's order.
    n_columns
        The number of columns, including the constant.
    sample
        The fit's sample, with these columns in place of the design's.
    """

    def __init__(self, fit: ModelFit) -> None:
        """Number the fit's columns by term, and make the sample that has those columns.

        Only the sample's reduction, a small matrix with the cross-products of [1 | X | y], is
        recoded here. The new sample keeps the same rows, and records how to make its columns.
        """
        self._model = fit.model

        # Each group of columns is a product of variables. The empty product is the constant.
        products: list[VariableProduct] = [()]
        columns_by_term: dict[int, list[int]] = {}
        self.n_columns = 1
        for subterm in fit.subterms:
            if subterm.term is None:  # the intercept
                continue
            start = self.n_columns
            self.n_columns += len(subterm.names)
            columns_by_term.setdefault(subterm.term, []).extend(range(start, self.n_columns))
            products.append(subterm.product)
        self.term_columns = {
            term: np.array(columns, dtype=np.intp) for term, columns in columns_by_term.items()
        }

        design = fit.sample.design
        positions = design.column_positions(products)
        if positions is None:  # some are only linear combinations of the search's columns
            reduction = fit.sample.reduction.recode_with_zeros(design.recoding_matrix(products))
        else:  # all are among the search's columns, and the response is the last of those
            reduction = fit.sample.reduction.select_columns(np.append(positions, -1))
        self.sample = replace(
            fit.sample, reduction=reduction, tolerance=None, column_products=products
        )

    def make_engine(self, terms: Iterable[int]) -> Engine:
        """Return a new engine whose current model has these terms."""
        engine = self._model.engine(self.sample)
        columns = [self.term_columns[term] for term in terms]
        engine.add(np.concatenate([np.empty(0, np.intp), *columns]))
        return engine

    def independent_columns(self) -> Ints:
        """Return the positions in `params` of the columns not aliased with earlier ones."""
        engine = self.sample.least_squares_engine(np.arange(1, self.n_columns))
        basis = np.sort(engine.basis).astype(np.intp)
        return np.append(0, basis) if self.sample.design.formula.intercept else basis - 1
