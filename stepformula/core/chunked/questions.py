"""What can be asked of a batch of rows. Each answer is an array that adds up over the batches.

These functions run where the rows are, on an ordinary `Objective` of one batch. A `strength` is
that of a barrier, or 0 for the likelihood itself.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from stepformula.core.arrays import Floats
from stepformula.core.likelihoods.barrier import Barrier, find_walls
from stepformula.core.likelihoods.base import Likelihood
from stepformula.core.likelihoods.family import GLM, belongs
from stepformula.core.objective import Model, Objective


def link_of(likelihood: Likelihood) -> Callable[[Floats], Floats]:
    """From a mean to its predictor. The negative binomial has no family, and the log link."""
    return likelihood.family.link if isinstance(likelihood, GLM) else np.log


def sizes(objective: Objective) -> Floats:
    """Each column's largest absolute value. These are merged by their maximum."""
    return np.abs(objective.design).max(axis=1)


def totals(objective: Objective) -> Floats:
    """The observations, the weight, the response and its square, and the saturated llf."""
    likelihood, y = objective.likelihood, objective.likelihood.response
    sums = likelihood.prior.sum(), likelihood.total(y), likelihood.total(y**2)
    return np.array([likelihood.nobs, *sums, likelihood.saturated_llf if y.any() else 0.0])


def spread(objective: Objective, average: float) -> float:
    """A GLM's deviance about a constant mean."""
    glm: Any = objective.likelihood
    return glm.family.deviance(glm.response, np.full(len(glm.response), average), glm.prior)


def derivatives(
    objective: Objective,
    strength: float,
    model: Model,
    parameters: Floats,
    observed: bool,
    transform: Floats | None,
) -> Floats:
    """The deviance, the gradient and the information, and an ancillary parameter's observed."""
    if strength:
        glm: Any = objective.likelihood
        top = 1.0 if belongs(glm.family, "Binomial") else np.inf
        walls = find_walls(glm.family.link, glm.response, top)
        objective = objective.under(Barrier(glm, walls, strength))
    point, own = objective.evaluate(model, parameters, observed, transform=transform), 0.0
    if objective.likelihood.n_ancillary and not observed and point.deviance < np.inf:
        ancillary, none = objective.likelihood.split(parameters)[1], objective.columns([])
        predictor = objective.predictor(model, parameters)
        own = objective.likelihood.information_matrix(none, predictor, ancillary, True).item(0)
    assert point.information is not None
    return np.concatenate([[point.deviance, own], point.gradient, point.information.ravel()])


def normal_equations(
    objective: Objective, model: Model, average: float, share: float, offset: float | None
) -> Floats:
    """X'W[X | z] for a start, with the weighted sum of the batch's own ancillary start before it.

    z is the predictor of a mean that goes a `share` of the way from the average to the response,
    less the given offset or else each row's own.
    """
    likelihood, columns = objective.likelihood, objective.columns(model)
    guess = link_of(likelihood)(average + share * (likelihood.response - average))
    if likelihood.offset is not None:
        guess = guess - (likelihood.offset if offset is None else offset)
    ancillary = np.ones(likelihood.n_ancillary)
    weights = likelihood.working_weights(guess, ancillary)
    assert weights is not None
    if len(ancillary) and likelihood.response.any():
        ancillary = np.nan_to_num(next(likelihood.starts(columns))[: len(ancillary)], nan=1.0)
    products = np.column_stack([columns.gram(weights), columns.project(weights * guess)])
    return np.append(ancillary * likelihood.prior.sum(), products)


def pearson(glm: Any, predictor: Floats, ancillary: Floats) -> float:
    """A GLM's Pearson chi-squared."""
    return glm.pearson(glm.mean(predictor))


def loglike(scale: float, glm: Any, predictor: Floats, ancillary: Floats) -> float:
    """A GLM's log-likelihood at this dispersion."""
    return glm.loglike(glm.mean(predictor), scale)


def on_boundary(likelihood: Likelihood, predictor: Floats, ancillary: Floats) -> float:
    """1 if some row's predictor is at a limit of its range, and else 0."""
    return float(likelihood.on_boundary(predictor))
