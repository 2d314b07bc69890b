"""The knots, centres and bins of a fitted model, which a search from it keeps."""

from collections.abc import Hashable

import pandas as pd

from stepformula.data.memory.source import formula_on
from stepformula.errors import collect_warnings
from stepformula.formula.evaluate.evaluation import Evaluation
from stepformula.formula.transforms.catalogue import FittedTransform
from stepformula.models.families import read_model
from stepformula.models.fits.model_fit import ModelFit
from stepformula.options import Options

LearnedByKey = dict[
    Hashable, dict[int, FittedTransform]
]  # by `Variable.key`, and then by transform


def learned_by(fit: ModelFit) -> LearnedByKey:
    """What the stateful transforms in the terms, response and offsets of one of our fits hold."""
    design = fit.sample.design
    formula = design.formula
    used = [formula.response, *formula.offsets, *formula.strata, *formula.variables_of(fit.terms)]
    return {
        formula.variables[v].key: design.transform_states[v]
        for v in used
        if v in design.transform_states
    }


def learned_from_all_rows(text: str, frame: pd.DataFrame, options: Options) -> LearnedByKey:
    """What a formula's stateful transforms learn in statsmodels.

    Both of its formula engines show a transform every row of the table, once: before rows are
    dropped for missing values in other variables, and whatever the weights.
    """
    plain = Options(criterion="p", family=options.family, eval_env=options.eval_env)
    learned = {}
    with collect_warnings():  # the search itself will give them
        formula = formula_on(text, frame, plain, (), read_model(text, plain))
        for number in formula.needed_variables:
            variable = formula.variables[number]
            if variable.stateful:
                knowledge = Evaluation(formula, [number], frame, None).fit_transforms(None)
                learned[variable.key] = knowledge.get(number, {})
    return learned
