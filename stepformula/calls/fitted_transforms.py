"""Recovering the stateful transforms of a fitted model, so that a search from it keeps them.

A stateful transform takes something from the data: `center(x)` its mean, and a spline its knots.
If the search fitted these afresh on its own rows, its first model might not be the user's.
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

# By `Variable.key`, and then by each transform's number within its variable.
TransformsByKey = dict[Hashable, dict[int, FittedTransform]]


def transforms_of_fit(fit: ModelFit) -> TransformsByKey:
    """Return the fitted transforms in the response, offsets, strata and terms of our own fit."""
    design = fit.sample.design
    formula = design.formula
    used = [formula.response, *formula.offsets, *formula.strata, *formula.variables_of(fit.terms)]
    return {
        formula.variables[number].key: design.transform_states[number]
        for number in used
        if number in design.transform_states
    }


def fit_transforms_on_all_rows(
    formula_text: str, frame: pd.DataFrame, options: Options
) -> TransformsByKey:
    """Fit a formula's stateful transforms as statsmodels does, and return them.

    Both of its formula engines show a transform every row of the table, once: before rows are
    dropped for missing values in other variables, and whatever the weights. So each variable is
    evaluated alone here, and without weights.
    """
    # No search is run, and "p" is a criterion that every family accepts.
    reading_options = Options(criterion="p", family=options.family, eval_env=options.eval_env)
    transforms = {}
    with collect_warnings():  # the search itself will give them
        model = read_model(formula_text, reading_options)
        formula = read_formula_for_table(formula_text, frame, reading_options, reader=model)
        for number in formula.needed_variables:
            variable = formula.variables[number]
            if variable.stateful:
                evaluation = Evaluation(formula, [number], frame, eligible=None)
                state = evaluation.fit_transforms(counts=None)
                transforms[variable.key] = state.get(number, {})
    return transforms
