"""The quantities that a pass over chunked data computes on each batch of rows.

A pass is one reading of all the data. These functions run in the process that holds a batch, on an
`Objective`, which has that batch's design matrix and likelihood. Each returns a number or a flat
array, and the batches' values are summed unless the docstring says otherwise. The last three are
for `Objective.sum_over_rows`, which passes them the likelihood and the linear predictor instead.

A `model` is a sequence of column indices. An ancillary parameter is one that multiplies no column:
on chunked data, only the negative binomial's alpha.
"""

from collections.abc import Callable

import numpy as np

from stepformula.core.arrays import Floats
from stepformula.core.likelihoods.barrier import BarrierLikelihood, find_boundaries
from stepformula.core.likelihoods.base import Likelihood
from stepformula.core.likelihoods.glm_family import GLMLikelihood, is_instance_named
from stepformula.core.newton.objective import ModelColumns, Objective


def get_link(likelihood: Likelihood) -> Callable[[Floats], Floats]:
    """Return the link function. The negative binomial has no family, and uses the log link."""
    return likelihood.family.link if isinstance(likelihood, GLMLikelihood) else np.log


def column_maxima(objective: Objective) -> Floats:
    """Return a bound on each column's absolute values. Batches are combined by their maximum."""
    return objective.design.column_maxima


def response_totals(objective: Objective) -> Floats:
    """Return the sample size, the sums of w, w y and w y², and the saturated log-likelihood.

    y is the response, and w is a row's weight times its count.
    """
    likelihood = objective.likelihood
    y = likelihood.response
    weighted_sums = [
        likelihood.prior_weights.sum(),
        likelihood.weighted_sum(y),
        likelihood.weighted_sum(y**2),
    ]
    saturated_llf = likelihood.saturated_llf if y.any() else 0.0
    return np.array([likelihood.nobs, *weighted_sums, saturated_llf])


def deviance_about_mean(objective: Objective, mean: float) -> float:
    """Return a GLM's deviance about a constant mean."""
    glm = objective.likelihood
    assert isinstance(glm, GLMLikelihood)
    return glm.family.deviance(glm.response, np.full(len(glm.response), mean), glm.prior_weights)


def derivatives(
    objective: Objective,
    barrier_strength: float,
    model: ModelColumns,
    parameters: Floats,
    observed: bool,
    transform: Floats | None,
) -> Floats:
    """Return the deviance and its derivatives as one flat array.

    Parameters
    ----------
    objective, model, parameters
        The batch, the columns, and the (p,) parameters at which to evaluate.
    barrier_strength
        The weight of a log-barrier penalty that keeps the means inside their range, or 0 for none.
    observed
        Whether to compute the observed information rather than the expected.
    transform
        If given, derivatives are with respect to the coefficients of X @ transform.

    Returns
    -------
    Floats
        Of length 2 + p + p²: the deviance; the ancillary parameter's observed information if there
        is such a parameter and `observed` is False, or else 0; the gradient; and the information.
    """
    if barrier_strength:
        glm = objective.likelihood
        assert isinstance(glm, GLMLikelihood)
        max_mean = 1.0 if is_instance_named(glm.family, "Binomial") else np.inf
        boundaries = find_boundaries(glm.family.link, glm.response, max_mean)
        objective = objective.with_likelihood(BarrierLikelihood(glm, boundaries, barrier_strength))
    likelihood = objective.likelihood
    point = objective.evaluate(model, parameters, observed, transform=transform)
    assert point.information is not None

    # The expected information has a positive stand-in for alpha's entry where the batch's own is
    # not positive. The true entry is sent too, because its total over all batches may be positive.
    ancillary_information = 0.0
    if likelihood.n_ancillary and not observed and point.deviance < np.inf:
        ancillary = likelihood.split_parameters(parameters)[1]
        no_columns = objective.columns([])
        predictor = objective.predictor(model, parameters)
        matrix = likelihood.information_matrix(no_columns, predictor, ancillary, observed=True)
        ancillary_information = matrix.item(0)
    scalars = [point.deviance, ancillary_information]
    return np.concatenate([scalars, point.gradient, point.information.ravel()])


def normal_equations(
    objective: Objective, model: ModelColumns, mean: float, fraction: float, offset: float | None
) -> Floats:
    """Return the sums for a weighted least-squares fit that gives starting values.

    The fit is to z, the linear predictor of means that lie a `fraction` of the way from the overall
    `mean` to each row's response. `offset` is subtracted from z, or each row's own if it is None.

    Returns
    -------
    Floats
        The batch's own start for the ancillary parameters, times its total weight, followed by
        the flattened X'W[X | z]. W has the working weights at z.
    """
    likelihood = objective.likelihood
    columns = objective.columns(model)
    z = get_link(likelihood)(mean + fraction * (likelihood.response - mean))
    if likelihood.offset is not None:
        z = z - (likelihood.offset if offset is None else offset)

    ancillary = np.ones(likelihood.n_ancillary)
    weights = likelihood.working_weights(z, ancillary)
    assert weights is not None
    if len(ancillary) and likelihood.response.any():
        start = next(likelihood.starting_values(columns))
        ancillary = np.nan_to_num(start[: len(ancillary)], nan=1.0)

    products = np.column_stack([columns.gram(weights), columns.project(weights * z)])
    return np.append(ancillary * likelihood.prior_weights.sum(), products)


def pearson(glm: GLMLikelihood, predictor: Floats, ancillary: Floats) -> float:
    """Return a GLM's Pearson chi-squared."""
    return glm.pearson(glm.mean(predictor))


def log_likelihood(
    dispersion: float, glm: GLMLikelihood, predictor: Floats, ancillary: Floats
) -> float:
    """Return a GLM's log-likelihood at this dispersion."""
    return glm.loglike(glm.mean(predictor), dispersion)


def on_boundary(likelihood: Likelihood, predictor: Floats, ancillary: Floats) -> float:
    """Return 1 if some row's linear predictor is at a limit of its range, and otherwise 0."""
    return float(likelihood.on_boundary(predictor))
