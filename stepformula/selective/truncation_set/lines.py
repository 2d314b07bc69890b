"""The lines along which the response is moved, one for each estimate that is tested.

The line of a direction h is y / sigma + t h. At position t the estimate is t standard errors above
its observed value, and everything independent of the estimate is unchanged. Any sum of squares is
a quadratic in t. Vectors have a few *coordinates* in place of the data's rows, with the same
inner products. `selective.directions` says how each h is chosen.
"""

import numpy as np

from stepformula.core.arrays import Floats
from stepformula.search.problem import Problem
from stepformula.selective.directions import reduced_response
from stepformula.selective.truncation_set.quadratics import squared_norms


class Lines:
    """A line through the response for each column of `directions`, in units of `sigma`.

    `problem` holds the data and the candidate terms, and `sigma` is the errors' standard deviation.

    Attributes
    ----------
    design : ndarray (coordinates, columns)
        The standardised columns of all the terms.
    vectors : ndarray (coordinates, 1 + n_lines)
        The response y / sigma, and then each direction h.
    total_ss : ndarray (3, 2, n_lines)
        Quadratics for the total sum of squares: that of a model that spans no constant, which is
        about zero, and that of a model that spans one, which is about the mean.
    """

    def __init__(self, problem: Problem, directions: Floats, sigma: float) -> None:
        sample = problem.sample
        self.problem = problem
        self.sigma = sigma
        self.n_lines = directions.shape[1]
        self.design = sample.standardised.matrix()
        self.vectors = np.column_stack([reduced_response(sample) / sigma, directions])

        # Centring drops the coordinate along the constant. With an intercept it is already gone.
        centred = self.vectors if sample.standardised.intercept else self.vectors[1:]
        self.total_ss = np.stack([squared_norms(self.vectors), squared_norms(centred)], axis=1)
