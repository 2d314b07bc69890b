"""Coefficients that mean the same in every resample, whichever terms it selects.

How patsy codes a term depends on the other terms in the model. So `stability` reports every
resample's coefficients in one coding, the one that patsy gives the model with all the terms.
They are converted to it from the search's own columns, the *design*, which codes every factor by
contrasts. In `y ~ 0 + g`, for example, the design has a constant and contrasts for g, whereas patsy
has an indicator for each level.
"""

import numpy as np

from stepformula.core.arrays import Floats, Ints
from stepformula.core.least_squares.aliasing import null_directions, product_with_zeros
from stepformula.data.sample import Sample
from stepformula.search.problem import Problem

_ROUNDING_ERROR = 1e-12  # a smaller entry of the recoding matrix stands for an exact 0


class CommonCoding:
    """The conversion of coefficients from the design's columns to those of patsy's full model.

    Attributes
    ----------
    names
        The name of each reported coefficient. A model with several equations has those of the
        first equation, then those of the second, and so on.
    terms
        The term that each of them belongs to, or -1 for an intercept.
    """

    def __init__(self, problem: Problem) -> None:
        design = problem.sample.design
        # patsy's columns, in groups that each come from one product of variables.
        subterms = design.subterms(problem.scope.full_model)
        # A Cox or ordinal model has no intercept to report.
        self._reported = slice(1 if problem.model.absorbs_intercept else 0, None)

        columns = [(name, subterm.term) for subterm in subterms for name in subterm.names]
        self.names = []
        terms = []
        for equation in problem.model.equation_names(design):
            for name, term in columns[self._reported]:
                self.names.append(f"{equation}: {name}" if equation else name)
                terms.append(-1 if term is None else term)
        self.terms = np.array(terms, dtype=np.intp)

        # Either patsy's columns are among the design's, or they are combinations of those.
        products = [subterm.product for subterm in subterms]  # the variables and contrasts of each
        self._positions = design.column_positions(products)
        if self._positions is None:
            # If patsy's columns are X R for the design X, coefficients b become pinv(R) b.
            self._recoding = np.linalg.pinv(design.recoding_matrix(products)).T
            self._recoding[np.abs(self._recoding) < _ROUNDING_ERROR] = 0.0

    def recode(self, coefficients: Floats, undetermined: Floats | None = None) -> Floats:
        """Return a model's coefficients in the common coding, in the order of `names`.

        Parameters
        ----------
        coefficients : (n_equations, design width)
            The coefficients of the design's own columns.
        undetermined : (n_aliased, design width), optional
            From `find_undetermined_directions`. A coefficient that changes along any of these
            directions cannot be estimated, and is NaN.
        """
        if self._positions is not None:
            recoded = coefficients[:, self._positions]
            changes = None if undetermined is None else undetermined[:, self._positions]
        else:
            recoded = coefficients @ self._recoding
            changes = (
                None if undetermined is None else product_with_zeros(undetermined, self._recoding)
            )

        if changes is not None:
            recoded[:, changes.any(axis=0)] = np.nan
        return recoded[:, self._reported].ravel()


def find_undetermined_directions(sample: Sample, terms: list[int], basis: Ints) -> Floats | None:
    """Return the directions in which a model's coefficients can change without changing its fit.

    `basis` has the columns that were fitted. Each other column of the terms is aliased with those,
    and gives one row of the result. The result is None if no column is aliased.
    """
    aliased = np.setdiff1d(sample.term_columns.columns(terms), basis)
    if not len(aliased):
        return None
    return null_directions(sample.standardised, basis, aliased)
