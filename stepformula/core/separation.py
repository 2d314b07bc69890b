"""Moving on from a separated fit as from any other.

At such a fit some rows are predicted perfectly, and add nothing to the deviance or to the
information. The directions that only they determine are then flat, and the other rows have an
ordinary optimum. Giving the flat directions some information holds them still, and the moves
that leave them alone can be bounded and fitted as usual.
"""

from typing import NamedTuple

import numpy as np

from stepformula.core.arrays import Bools, Floats
from stepformula.core.objective import Model, Objective, inverse_root

# A direction's information, as a share of what it has before anything is fitted.
_FLAT = 1e-8
_ORDINARY = 1e-5


class Held(NamedTuple):
    """A separated fit whose flat directions are held still."""

    information: Floats
    running: Bools  # the parameters that have a part in those directions


def hold_still(objective: Objective, model: Model, information: Floats) -> Held | None:
    """None unless the directions are plainly of two kinds, flat and ordinary."""
    empty = next(objective.likelihood.starts(objective.columns([])), None)
    if empty is None or not np.isfinite(information).all():
        return None
    plain = objective.evaluate(model, objective.carry(empty, [], model), False).information
    if plain is None or (root := inverse_root(plain)) is None:
        return None
    shares, directions = np.linalg.eigh(root.T @ information @ root)
    flat = shares < _FLAT * shares[-1]
    if shares[-1] < _ORDINARY or not flat.any() or shares[~flat][0] < _ORDINARY * shares[-1]:
        return None
    directions = root @ directions[:, flat]
    pulls = plain @ directions
    running = np.linalg.norm(directions, axis=1) * np.sqrt(plain.diagonal()) > 1e-6
    return Held(information + shares[-1] * (pulls @ pulls.T), running)
