"""How well a model predicts some rows: the measures and the calibration curve of `validate`.

`evaluate` gives the same measures for a held-out table.

The measures depend on the `response_type` of the kind of model. `base.py` has their interface, and
each other module has the measures of one type of response.
"""

from typing import Any

from stepformula.data.sample import Sample
from stepformula.errors import InputError
from stepformula.models.model import Model
from stepformula.models.performance.base import Performance
from stepformula.models.performance.binary import BinaryPerformance
from stepformula.models.performance.categorical import NominalPerformance, OrdinalPerformance
from stepformula.models.performance.numeric import LinearPerformance, NumericPerformance
from stepformula.models.performance.survival import SurvivalPerformance

_BY_RESPONSE_TYPE: dict[str, type[Performance]] = {
    "numeric": NumericPerformance,
    "binary": BinaryPerformance,
    "survival": SurvivalPerformance,
    "ordinal": OrdinalPerformance,
    "nominal": NominalPerformance,
}


def build_performance(model: Model, sample: Sample, horizon: Any = None) -> Performance:
    """Return the measures of this kind of model on a sample. `horizon` is the user's option."""
    if model.response_type not in _BY_RESPONSE_TYPE:
        raise InputError(
            f"validate() and evaluate() have no measures for {model.title}. cross_validate() gives "
            "its deviance."
        )

    measures: Performance
    if model.is_linear:
        measures = LinearPerformance(model, sample)
    else:
        measures = _BY_RESPONSE_TYPE[model.response_type](model, sample)
    measures.set_horizon(horizon)
    return measures
