"""A mixed model's fitted random terms: their variances, their effects, and what those predict.

The effect of a group is its *conditional mode*, which in a linear model is the best linear unbiased
predictor. A group that the fit never saw has the effect 0, the mean of all groups.
"""

from collections.abc import Sequence
from datetime import datetime
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from stepformula.core.arrays import Floats, Ints
from stepformula.core.mixed.fitter import MixedEstimate, MixedFitter
from stepformula.core.threads import fitting_context
from stepformula.data.groupings import code_groups
from stepformula.data.memory.new_data import NewRows, evaluate_new_data
from stepformula.data.rows import Rows
from stepformula.data.sample import Sample
from stepformula.errors import InputError, quote_items, warn
from stepformula.formula.parse.random_terms import RandomTerm
from stepformula.models.mixed.fitters import random_columns
from stepformula.models.prediction.unseen_levels import fill_with_means, with_average_levels

RESIDUAL = "Residual"  # in place of a grouping's name, in the table of variances


class FittedEffects(NamedTuple):
    """The fit of one random term, with k columns, m grouping variables and some groups.

    The names of the fields are keys of stored results, so they cannot change.
    """

    levels: Ints  # (m, n_groups): each group's level of each grouping variable
    covariance: Floats  # (k, k)
    effects: Floats  # (k, n_groups)
    deviations: Floats  # (k, n_groups): the conditional standard deviations of the effects
    is_singular: bool

    @property
    def correlations(self) -> Floats:
        """The correlations (k, k) of the effects, which are NaN for an effect of no variance."""
        deviations = np.sqrt(self.covariance.diagonal())
        with np.errstate(all="ignore"):
            return np.clip(self.covariance / np.outer(deviations, deviations), -1, 1)


def find_effects(
    sample: Sample, terms: Sequence[RandomTerm], fitter: MixedFitter, estimate: MixedEstimate
) -> list[FittedEffects]:
    """Return the fit of each of the random terms that a fitter was built for."""
    rows = sample.require_rows("The random effects", terms=[])
    singular = fitter.find_singular_terms(estimate.theta)
    with fitting_context():
        all_modes = fitter.conditional_modes(estimate)

    fitted = []
    for position, (term, modes) in enumerate(zip(terms, all_modes)):
        _, first_rows = np.unique(
            code_groups(sample.design, rows, term.grouping), return_index=True
        )
        levels = np.array([rows.select_used(rows.values[v])[first_rows] for v in term.grouping])
        fitted.append(FittedEffects(levels, *modes, is_singular=position in singular))
    return fitted


class RandomEffects:
    """The fitted random terms of one model, which has the random `terms` and is of the `sample`."""

    def __init__(
        self, sample: Sample, terms: Sequence[RandomTerm], fitted: Sequence[FittedEffects]
    ) -> None:
        self.sample = sample
        self.design = sample.design
        self.terms = terms
        self.fitted = fitted

    # Names

    def grouping_label(self, term: RandomTerm) -> str:
        """Return the name of a term's grouping, such as "school:class"."""
        return ":".join(self.design.formula.variables[v].label for v in term.grouping)

    def column_names(self, term: RandomTerm) -> list[str]:
        """Return patsy's name for each column of a term."""
        return [name for subterm in self.design.random_subterms(term) for name in subterm.names]

    def group_labels(self, term: RandomTerm, levels: Ints) -> list[Any]:
        """Return the name of each group: its level, or for several variables a text like "a:1"."""
        names = [
            [self.design.codings[variable].levels[code] for code in codes]
            for variable, codes in zip(term.grouping, levels.tolist())
        ]
        return names[0] if len(names) == 1 else [":".join(map(str, each)) for each in zip(*names)]

    def count_groups(self) -> dict[str, int]:
        """Return the number of groups in each grouping, by its name."""
        pairs = zip(self.terms, self.fitted)
        return {self.grouping_label(term): fit.levels.shape[1] for term, fit in pairs}

    # Tables

    def variance_table(self, residual_variance: float | None) -> pd.DataFrame:
        """Return a row for each variance, with its correlations with its term's earlier effects."""
        rows: list[dict[str, Any]] = []
        for term, fit in zip(self.terms, self.fitted):
            names = self.column_names(term)
            for position, name in enumerate(names):
                row = _variance_row(
                    self.grouping_label(term), name, fit.covariance[position, position]
                )
                for earlier in range(position):
                    row[f"corr({names[earlier]})"] = fit.correlations[position, earlier]
                rows.append(row)
        if residual_variance is not None:
            rows.append(_variance_row(RESIDUAL, "", residual_variance))
        return pd.DataFrame(rows) if rows else pd.DataFrame(columns=list(_variance_row("", "", 0)))

    def effects_table(self) -> pd.DataFrame:
        """Return a row for each group and column, with its effect and standard deviation."""
        columns: dict[str, list[Any]] = {
            "group": [],
            "level": [],
            "term": [],
            "estimate": [],
            "sd": [],
        }
        for term, fit in zip(self.terms, self.fitted):
            groups = self.group_labels(term, fit.levels)
            for name, effects, deviations in zip(
                self.column_names(term), fit.effects, fit.deviations
            ):
                columns["group"] += [self.grouping_label(term)] * len(groups)
                columns["level"] += groups
                columns["term"] += [name] * len(groups)
                columns["estimate"] += effects.tolist()
                columns["sd"] += deviations.tolist()
        return pd.DataFrame(columns)

    # Prediction

    def predict(self, rows: Rows) -> Floats:
        """Return what the random effects add to the linear predictor of each row in use.

        That is NaN for a row of a known group that lacks a slope's value.
        """
        total = np.zeros(len(rows))
        for term, fit in zip(self.terms, self.fitted):
            levels = [self._read_levels(rows, variable) for variable in term.grouping]
            known = pd.MultiIndex.from_arrays(list(fit.levels))
            groups = known.get_indexer(pd.MultiIndex.from_arrays(levels))
            is_known = groups >= 0
            columns = self._read_columns(rows, term)[:, is_known]
            total[is_known] += (columns * fit.effects[:, groups[is_known]]).sum(axis=0)
        return total

    def _read_new(self, rows: NewRows, variables: list[int], unseen: str | None) -> NewRows:
        """Evaluate some variables on the table of new rows."""
        lacking = set(self.design.formula.columns_of(variables)) - set(map(str, rows.frame.columns))
        if lacking:
            raise InputError(
                f"The random terms need {quote_items(sorted(lacking))}, which the new data lacks. "
                "Add it, or use predict(which='population'), which leaves them out."
            )
        return evaluate_new_data(
            self.design, rows.frame, variables, "predict", offsets=False, unseen=unseen
        )

    def _read_levels(self, rows: Rows, variable: int) -> Ints:
        """Return a grouping variable's code in each row in use. A new level matches no code."""
        if not isinstance(rows, NewRows):
            return rows.select_used(rows.values[variable])
        new = self._read_new(rows, [variable], unseen="average")
        codes = np.full(len(rows.frame), -1)
        if len(new):
            codes[new.used_positions()] = new.select_used(new.values[variable])
            self._warn_of_other_type(variable, new)
        return rows.select_used(codes)

    def _warn_of_other_type(self, variable: int, new: NewRows) -> None:
        """Warn if the new groups are of another type than the fitted ones, so that none matches."""
        label = self.design.formula.variables[variable].label
        unseen = new.unseen_levels.get(label, [])
        fitted_types = set(map(_describe_type, self.design.codings[variable].levels))
        if unseen and fitted_types.isdisjoint(map(_describe_type, unseen)):
            fitted_type = " and ".join(sorted(fitted_types))
            warn(
                f"predict: {label!r} was {fitted_type} in the fit, but now has "
                f"{quote_items(unseen, 5)}, which count as new groups. Convert the column if they "
                "are the same ones."
            )

    def _read_columns(self, rows: Rows, term: RandomTerm) -> Floats:
        """Return a term's columns (k, n_rows) in the rows in use, with NaN where they have none."""
        if not isinstance(rows, NewRows) or not term.slopes:
            return random_columns(self.design, rows, term)
        new = self._read_new(rows, term.slope_variables, rows.unseen_option)
        columns = np.full((len(self.column_names(term)), len(rows.frame)), np.nan)
        if len(new):
            if rows.unseen_option == "average":
                fill_with_means(self.sample, new)
            products = [subterm.product for subterm in self.design.random_subterms(term)]
            products = with_average_levels(self.sample, products, new)
            columns[:, new.used_positions()] = new.matrix(self.design, products)
        return rows.select_used(columns.T).T


def _describe_type(level: Any) -> str:
    """Return a plural name for the type of a level. Levels of different names are never equal."""
    if isinstance(level, datetime):
        return "times with a time zone" if level.tzinfo else "dates or times"
    if isinstance(level, Real):
        return "numbers"
    return "text" if isinstance(level, str) else f"{type(level).__name__} objects"


def _variance_row(group: str, term: str, variance: float) -> dict[str, Any]:
    """Return the first cells of a row in the table of variances."""
    return {"group": group, "term": term, "variance": variance, "sd": np.sqrt(variance)}
