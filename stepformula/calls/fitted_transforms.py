"""Recovering the stateful transforms of a fitted model, so that a search from it keeps them.

A stateful transform takes something from the data: `center(x)` its mean, and a spline its knots.
If the search fitted these afresh on its own rows, the model that it starts from might differ from
the one that the user fitted.
"""

from collections.abc import Hashable

import pandas as pd

from stepformula.data.memory.source import read_formula_for_table
from stepformula.errors import collect_warnings
from stepformula.formula.evaluate.evaluation import Evaluation
from stepformula.formula.transforms.catalogue import FittedTransform
from stepformula.models.families import read_model
from stepformula.models.fits.model_fit import ModelFit
from stepformula.options import Options

# By `Variable.key`, which identifies a variable in any formula, and then by each transform's index
# within its variable.
TransformsByKey = dict[Hashable, dict[int, FittedTransform]]


def transforms_of_fit(fit: ModelFit) -> TransformsByKey:
    """Return the fitted transforms in the response, offsets, strata and terms of our own fit."""
    design = fit.sample.design
    formula = design.formula
    return {
        formula.variables[index].key: design.transform_states[index]
        for index in formula.model_variables(fit.terms)
        if index in design.transform_states
    }


def fit_transforms_on_all_rows(
    formula_text: str, frame: pd.DataFrame, options: Options
) -> TransformsByKey:
    """Fit a formula's stateful transforms as statsmodels does, and return them.

    statsmodels fits a transform to every row of the table. It ignores the weights, and includes the
    rows that are later dropped for missing values in other variables. So each variable is
    evaluated alone here, and without weights.
    """
    # No search is run, and "p" is a criterion that every family accepts.
    reading_options = Options(criterion="p", family=options.family, eval_env=options.eval_env)
    transforms = {}
    with collect_warnings():  # the search itself will give them
        model = read_model(formula_text, reading_options)
        formula = read_formula_for_table(formula_text, frame, reading_options, reader=model)
        for index in formula.needed_variables:
            variable = formula.variables[index]
            if variable.stateful:
                evaluation = Evaluation(formula, [index], frame, eligible=None)
                state = evaluation.fit_transforms(counts=None)
                transforms[variable.key] = state.get(index, {})
    return transforms
