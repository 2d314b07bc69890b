"""New rows, read under the fitted levels, centres and knots."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from stepformula.core.arrays import Floats
from stepformula.errors import InputError, listing, nearest
from stepformula.formula.columns import Values, read_factor
from stepformula.formula.design import Design
from stepformula.formula.evaluation import Evaluation
from stepformula.formula.expressions import depends_on_other_rows
from stepformula.formula.formula import Formula
from stepformula.formula.frames import as_frame, column_labels, narrowed, series_of
from stepformula.formula.levels import Factor
from stepformula.formula.reading import offset_of, strata_of
from stepformula.formula.response import one_column
from stepformula.formula.rows import Rows


def as_new_frame(data: Any, argument: str) -> pd.DataFrame:
    """Also a Series, as one row."""
    return data.to_frame().T if isinstance(data, pd.Series) else as_frame(data, argument)


def read_new(
    design: Design,
    frame: pd.DataFrame,
    variables: list[int],
    argument: str,
    offsets: bool = True,
    response: bool = False,
) -> Rows:
    """The complete rows of new data, under the fitted levels, centres and knots."""
    formula = design.formula
    extra = formula.offsets * offsets + [formula.response, *formula.strata] * response
    wanted = list(dict.fromkeys(variables + extra))
    formula = _with_outside_values(formula, wanted, frame, argument)
    names = formula.columns_of(wanted)
    needed = narrowed(frame, names)
    labels = column_labels(needed.columns, argument)
    if lacking := [name for name in names if name not in labels]:
        hint = nearest(lacking[0], sorted(set(map(str, frame.columns)) - set(names)))
        raise InputError(f"{argument}: the model needs {listing(lacking)}, which it lacks.{hint}")
    evaluation = Evaluation(
        formula, wanted, _with_fitted_categories(design, needed, argument), None
    )
    if evaluation.keep.any():  # a column of gaps alone has no type to compute with
        evaluation.advance(design.knowledge)
    if not evaluation.keep.any():
        return Rows(frame, {}, np.empty(0, dtype=np.intp))
    rows = Rows(frame, {}, None if evaluation.keep.all() else np.flatnonzero(evaluation.keep))
    for v in variables:
        rows.values[v] = _as_fitted(design, v, evaluation.values[v], rows, argument)
    if offsets:
        rows.offset = offset_of(formula, evaluation)
    if response:
        rows.extras |= strata_of(formula, evaluation)
        variable, values = formula.variables[formula.response], evaluation.values[formula.response]
        if design.response_levels is not None:
            values = _codes(values, design.response_levels, variable.label, rows, argument)
        if formula.response_call and not isinstance(values, Factor):  # as cbind(), of two columns
            rows.response = values
        else:
            rows.response = one_column(values, f"{argument}: the response {variable.label!r}")
    return rows


def _with_outside_values(
    formula: Formula, wanted: list[int], frame: pd.DataFrame, argument: str
) -> Formula:
    """A variable that came from the caller's scope must now come from the new data."""
    variables = list(formula.variables)
    for v in wanted:
        variable, arrays = variables[v], variables[v].arrays
        given = {name: frame[name] for name in arrays if name in frame.columns}
        if given:
            variables[v] = replace(variable, names=variable.names | given)
        elif not variable.columns:
            remedy = f"Give the new data a column named {listing(arrays)}."
            raise InputError(
                f"{argument}: {variable.label!r} did not come from a column when the model was "
                f"fitted. {remedy if arrays else 'Refit with a formula that names the columns.'}"
            )
    return replace(formula, variables=variables)


def _as_fitted(design: Design, number: int, values: Values, rows: Rows, argument: str) -> Floats:
    label = design.formula.variables[number].label
    if number in design.codings:
        return _codes(values, design.codings[number].levels, label, rows, argument)
    if isinstance(values, Factor):
        names = values.levels.names
        if any(isinstance(name, str) or not np.isreal(name) for name in names):
            raise InputError(
                f"{argument}: {label!r} was numeric in the fit, but now holds {listing(names, 5)}. "
                "Convert it with pd.to_numeric."
            )
        values = np.array([*names, np.nan], dtype=float)[values.codes]
    if values[0].size != design.widths[number]:
        raise InputError(
            f"{argument}: {label!r} gives {values[0].size} columns, but gave "
            f"{design.widths[number]} in the fit."
        )
    return values


def _codes(values: Values, levels: list[Any], label: str, rows: Rows, argument: str) -> Floats:
    factor = values if isinstance(values, Factor) else read_factor(pd.Series(values), label)
    codes = factor.coded_as(levels)
    if unseen := np.unique(rows.used(factor.codes)[rows.used(codes) < 0]).tolist():
        raise InputError(
            f"{argument}: {label!r} has {listing(factor.levels.names[at] for at in unseen)}, "
            f"which the fit never saw; its levels are {listing(levels)}. Recode or drop those rows."
        )
    return codes


def _with_fitted_categories(design: Design, frame: pd.DataFrame, argument: str) -> pd.DataFrame:
    """So that an expression such as size >= "medium" goes by the same order as in the fit."""
    for name, label in column_labels(frame.columns, argument).items():
        if name in design.categories:
            levels, ordered = design.categories[name]
            rows = Rows(frame, {}, np.flatnonzero(frame[label].notna()))
            codes = _codes(read_factor(frame[label], name), levels, name, rows, argument)
            frame = frame.copy(deep=False)
            frame[label] = pd.Categorical.from_codes(codes, levels, ordered)
        elif getattr(frame[label].dtype, "ordered", False):  # the fit knew no such order
            frame = frame.copy(deep=False)
            frame[label] = frame[label].astype(object)
    return frame


def cross_row_labels(design: Design, rows: Rows, variables: list[int]) -> list[str]:
    """Of the variables, such as I(x - x.mean()), whose value in a row depends on the others."""
    found = []
    for number in variables:
        variable = design.formula.variables[number]
        if variable.source is None or not variable.columns:
            continue
        frame, used = narrowed(rows.frame, variable.columns), rows.used(np.arange(len(rows.frame)))
        gaps = used[frame.isna().any(axis=1).to_numpy()[used]]
        sample = series_of(frame.iloc[np.union1d(used[:250], gaps[:50])])
        try:
            entangled = depends_on_other_rows(variable, sample, design.knowledge.get(number, {}))
        except InputError:
            entangled = True
        if entangled:
            found.append(variable.label)
    return found
