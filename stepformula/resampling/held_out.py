"""Predicting rows that a model was not fitted to, and measuring its error on them.

Cross-validation and ``step(validation=)`` score every model on a search's path, and `validate`
predicts the original rows from each resample's model. The predictions are those that a result's
``predict(unseen="average")`` would give, but no result is built.

A *path* is the sequence of models that a search went through. A model's *loss* on some rows is its
weighted sum of squared errors, or its deviance. Its *error* is that loss over the rows' weight.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from stepformula.core.arrays import Floats
from stepformula.core.engine import FitStatus
from stepformula.data.rows import Rows
from stepformula.data.sample import Sample
from stepformula.models.model import Parameters
from stepformula.models.prediction.aliased_columns import Aliasing, blocks_with_margins
from stepformula.models.prediction.unseen_levels import (
    with_average_levels,
    with_unseen_missing_filled,
)
from stepformula.search.path import Path
from stepformula.search.problem import Problem
from stepformula.search.stepwise import Search

# To bound the memory, models are scored in batches with at most so many predictions in all.
_MAX_PREDICTIONS = 2**24


class HeldOutErrors(NamedTuple):
    """How well each model on a path predicts some held-out rows."""

    errors: Floats  # for each step, from 0: the weighted mean squared error or mean deviance
    weight: float  # the total weight of the rows
    nobs: float  # the number of observations in them


def score_path(
    training: Problem, path: Path, test: Rows, training_and_test: Rows | None = None
) -> HeldOutErrors:
    """Return the error on held-out rows of the model at each step of a path.

    The error is infinite for a model that does not converge, or whose loss is undefined.

    Parameters
    ----------
    training, path
        The problem on the training rows, and the search that was made on it.
    test
        The held-out rows.
    training_and_test
        Both sets of rows together, for a loss that is not a sum over rows, such as a Cox model's.
        The held-out loss is then the loss of these rows less that of the training rows (Verweij
        and van Houwelingen 1993).
    """
    terms = path.visited_terms
    models = _fit_each_step(training, path)
    with np.errstate(all="ignore"):
        if training_and_test is None:
            losses = _total_losses(training, terms, models, test)
        else:
            training_rows = training.sample.require_rows("Cross-validation")
            joint_losses = _total_losses(training, terms, models, training_and_test)
            losses = joint_losses - _total_losses(training, terms, models, training_rows)

    weight = training.model.total_weight(test)
    nobs, _ = test.weight_totals()
    errors = np.where(np.isnan(losses), np.inf, losses / weight)
    return HeldOutErrors(errors, float(weight), nobs)


def linear_predictors(
    training: Sample, terms: Iterable[int], models: list[Parameters], rows: Rows
) -> Floats:
    """Return several models' linear predictors on some rows, without the offset or random effects.

    Parameters
    ----------
    training
        The sample that the models were fitted to. A factor level that it lacks is predicted as
        the average of its levels.
    terms
        Every term that is in any of the models.
    models, rows
        The estimates of each model, and the rows to predict.

    Returns
    -------
    ndarray (n_models, n_equations, n_rows)
    """
    # A block is the columns of one combination of variables, and its product lists those variables
    # with their contrasts. Only the blocks that these terms can use are computed.
    design = training.design
    intercept_block = ()
    blocks = list(dict.fromkeys([intercept_block, *blocks_with_margins(design, terms)]))
    products = [design.block_product(block) for block in blocks]
    products = with_average_levels(training, products, rows)
    rows = with_unseen_missing_filled(training, rows)

    n_equations = len(models[0].coefficients)
    coefficients = np.zeros((len(models), n_equations, design.width))
    for padded, model in zip(coefficients, models):
        padded[:, model.columns] = model.coefficients
    columns = [column for block in blocks for column in design.blocks[block]]
    return rows.linear_combination(design, products, coefficients[:, :, columns])


def recode_aliased(sample: Sample, terms: list[int], model: Parameters) -> Parameters:
    """Return the same fit, expressed without the aliased columns that `predict` leaves out.

    The search leaves out whichever aliased columns came last in its own order and coding. The
    choice does not change the fitted values, but it does change the predictions for other rows.
    """
    aliasing = Aliasing(sample, terms)
    if not aliasing.has_aliased_columns(rank=len(model.columns)):
        return model
    recoding = aliasing.recoding_matrix(sample.reduction.uncentred(model.columns))
    return model._replace(columns=aliasing.columns, coefficients=model.coefficients @ recoding.T)


def _fit_each_step(problem: Problem, path: Path) -> list[Parameters]:
    """Retrace a path, and return the estimates at each step; NaN where a fit does not converge."""
    search = Search(problem, path.start)
    models = []
    for step, fit in zip([None, *path.steps], path.fits):
        if step is not None:
            search.toggle(step.term)
        parameters = problem.model.parameters(problem.sample, search.engine)
        parameters = recode_aliased(problem.sample, search.term_set.terms, parameters)
        if fit.status == FitStatus.DIVERGED:
            parameters = parameters._replace(coefficients=parameters.coefficients * np.nan)
        models.append(parameters)
    return models


def _total_losses(
    training: Problem, terms: list[int], models: list[Parameters], rows: Rows
) -> Floats:
    """Return each model's weighted sum of squared errors, or its deviance, on some rows."""
    design = training.sample.design
    batch_size = max(_MAX_PREDICTIONS // len(rows), 1)
    losses: list[float] = []
    for first in range(0, len(models), batch_size):
        batch = models[first : first + batch_size]
        etas = linear_predictors(training.sample, terms, batch, rows)
        for eta, model in zip(etas, batch):
            if model.predict_random is not None:
                eta += model.predict_random(rows)
        ancillary = [model.ancillary for model in batch]  # such as an ordinal model's cutpoints
        losses.extend(training.model.held_out_losses(design, rows, etas, ancillary))
    return np.array(losses)
