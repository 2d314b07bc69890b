"""The part of `StepResults` that gives access to the equivalent result of statsmodels.

An attribute that a result lacks, such as `t_test` or `HC3_se`, is looked up on that statsmodels
result. It is built only when it is needed, because that imports statsmodels and copies the rows.
"""

from typing import Any

from stepformula.errors import UnavailableError, did_you_mean
from stepformula.results.interface.base import ResultBase

# The attributes that statsmodels sets on each result, so that they are not listed by its class.
_INSTANCE_ATTRIBUTES = {"model", "k_constant", "normalized_cov_params", "cov_kwds"}
# These methods would store or change the statsmodels result, where the user means ours.
_NOT_FORWARDED = {"initialize", "load", "save"}


class StatsmodelsAccess(ResultBase):
    """The conversion to statsmodels, and the forwarding of unknown attributes to its result."""

    def to_statsmodels(self) -> Any:
        """Return the selected model as a statsmodels result, with the same rows and coefficients.

        The statsmodels result is built on first use and then kept.

        Examples
        --------
        >>> from statsmodels.stats.anova import anova_lm
        >>> from stepformula import datasets, step
        >>> result = step("y ~ .", datasets.hald(), f_enter=4)
        >>> table = anova_lm(result.at_step(1).to_statsmodels(), result.at_step(2).to_statsmodels())
        >>> table["F"].round(1).tolist()
        [nan, 108.2]
        """
        return self._statsmodels_result("to_statsmodels()")

    def _statsmodels_result(self, requested: str) -> Any:
        """Return the statsmodels result. `requested` names what the user asked for, in errors."""
        if self._problem.is_pooled:
            raise UnavailableError(
                f"{requested}: a pooled result is the fit of no one table, so statsmodels has no "
                "counterpart of it. For one table's fit, use refit(table).to_statsmodels()."
            )
        if "_statsmodels" not in vars(self):
            built = self._fit.to_statsmodels(self._problem.sample.require_rows(requested))
            built.model.data.model_spec.result = self  # a pickle of `built` is restored from this
            vars(self).setdefault("_statsmodels", built)  # threads that race get the same one
        return vars(self)["_statsmodels"]

    def _forget_statsmodels_result(self) -> None:
        """Discard the statsmodels result, which holds the rows, if it has been built."""
        vars(self).pop("_statsmodels", None)

    def _forwarded_names(self) -> set[str]:
        """Return the names that are looked up on the statsmodels result, if there can be one."""
        names = self._fit.statsmodels_attributes()
        if not names:
            return set()
        public = {name for name in names | _INSTANCE_ATTRIBUTES if not name.startswith("_")}
        return public - _NOT_FORWARDED

    def __getattr__(self, name: str) -> Any:
        """Look up an unknown attribute on the fit, and then on the statsmodels result.

        The fit offers only its `extra_attributes`, such as a Cox model's `llnull`. Any name that
        neither has is an error, with a hint at what was meant.
        """
        if name.startswith("_") or hasattr(type(self), name):
            # Python also comes here when a property raises an AttributeError, and has discarded
            # that error. Reading the property again raises it.
            return object.__getattribute__(self, name)
        if name in self._fit.extra_attributes:
            return getattr(self._fit, name)
        forwarded = self._forwarded_names()
        if name in forwarded:
            return getattr(self._statsmodels_result(name), name)

        if name in ("coef", "coef_", "coefficients"):
            hint = " Did you mean 'params'?"
        elif name in ("save", "load"):
            hint = " Use pickle to store a result."
        else:
            public = [attribute for attribute in dir(type(self)) if not attribute.startswith("_")]
            hint = did_you_mean(name, [*public, *sorted(forwarded)])
        raise AttributeError(f"StepResults has no attribute {name!r}.{hint}")

    def __dir__(self) -> list[str]:
        """List the attributes, including those that `__getattr__` finds."""
        forwarded = () if self._problem.sample.rows is None else self._forwarded_names()
        return sorted({*super().__dir__(), *self._fit.extra_attributes, *forwarded})
