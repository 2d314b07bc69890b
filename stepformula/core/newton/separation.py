"""Make the information matrix of a separated fit invertible, so that a search can continue from it.

At a separated fit some rows are predicted perfectly, and add nothing to the deviance or to the
information. The likelihood is flat in the directions that only those rows determine, and the other
rows have an ordinary optimum. Adding information in the flat directions holds them fixed. Terms
that have no part in those directions can then be added and removed as at an ordinary fit.
"""

from typing import NamedTuple

import numpy as np

from stepformula.core.arrays import Bools, Floats
from stepformula.core.newton.inverse_roots import compute_inverse_root
from stepformula.core.newton.objective import ModelColumns, Objective

# A direction's information, as a fraction of what it has at the null model.
_FLAT = 1e-8  # below this, only separated rows determine the direction
_ORDINARY = 1e-5  # above this, other rows do
_MIN_LOADING = 1e-6  # a parameter's standardised part in the flat directions that is not rounding


class StabilisedInformation(NamedTuple):
    """The information of a separated fit, with its flat directions held fixed."""

    information: Floats  # (p, p)
    diverging: Bools  # (p,): the parameters that have a part in the flat directions


def stabilise_information(
    objective: Objective, model: ModelColumns, information: Floats
) -> StabilisedInformation | None:
    """Add information in the flat directions of a separated fit.

    The directions are the eigenvectors of `information` relative to the information that the same
    columns have at the null model, where no row is separated. The result is None unless some
    directions are clearly flat and all the others are clearly ordinary.

    `objective` has the likelihood and the design, `model` the indices of the fit's columns, and
    `information` is the (p, p) matrix at the fit.
    """
    null_start = next(objective.likelihood.starting_values(objective.columns([])), None)
    if null_start is None or not np.isfinite(information).all():
        return None
    null_parameters = objective.transfer_parameters(null_start, [], model)
    null_information = objective.evaluate(model, null_parameters, observed=False).information
    if null_information is None or (root := compute_inverse_root(null_information)) is None:
        return None

    fractions, directions = np.linalg.eigh(root.T @ information @ root)
    largest = fractions[-1]
    flat = fractions < _FLAT * largest
    if largest < _ORDINARY or not flat.any():
        return None
    weakest_other = fractions[~flat][0]
    if weakest_other < _ORDINARY * largest:
        return None

    flat_directions = root @ directions[:, flat]
    penalty_root = null_information @ flat_directions
    loadings = np.linalg.norm(flat_directions, axis=1) * np.sqrt(null_information.diagonal())
    stabilised = information + largest * (penalty_root @ penalty_root.T)
    return StabilisedInformation(stabilised, loadings > _MIN_LOADING)
