"""What all the parts of `StepResults` build on: the finished search, and its fit."""

from typing import Any

from stepformula.errors import UnavailableError
from stepformula.models.fits.model_fit import ModelFit
from stepformula.results.outcome import SearchOutcome
from stepformula.search.path import Path
from stepformula.search.problem import Problem

# The advice on a mixed model's attributes, which is the same whichever kind of model lacks them.
_NEEDS_RANDOM_TERM = "a mixed model has a random term in its formula, such as (1 | g)"
_NEEDS_LINEAR_MIXED_MODEL = "it is for a linear mixed model"
_MIXED_MODEL_ADVICE = {
    "variance_components": _NEEDS_RANDOM_TERM,
    "random_effects": _NEEDS_RANDOM_TERM,
    "singular": _NEEDS_RANDOM_TERM,
    "reml_criterion": _NEEDS_LINEAR_MIXED_MODEL,
    "df_satterthwaite": _NEEDS_LINEAR_MIXED_MODEL,
}


class ResultBase:
    """A holder of a finished search, which `StepResults` sets as `_outcome`."""

    _outcome: SearchOutcome

    @property
    def _problem(self) -> Problem:
        """The data, the kind of model and the constraints."""
        return self._outcome.problem

    @property
    def _path(self) -> Path:
        """The additions and removals of terms that the search scored, and those that it made."""
        return self._outcome.path

    @property
    def _fit(self) -> ModelFit:
        """The fit of the selected terms."""
        return self._outcome.fit


def get_fit_attribute(fit: ModelFit, name: str) -> Any:
    """Return an attribute of a fit, or raise an error with advice if its kind of model lacks it."""
    # hasattr(fit, name) would compute the value, and hide an error in doing so.
    if not hasattr(type(fit), name) and name not in vars(fit):
        default_advice = _MIXED_MODEL_ADVICE.get(name, fit.advice_if_missing[""])
        advice = fit.advice_if_missing.get(name, default_advice)
        raise UnavailableError(f"{name} does not apply to {fit.title}; {advice}.")
    return getattr(fit, name)
