"""The numbers of observations, trials and events behind each effect of a report."""

from typing import NamedTuple

import numpy as np

from stepformula.core.arrays import Floats, Ints
from stepformula.data.rows import Rows
from stepformula.data.sample import Sample
from stepformula.models.model import Model
from stepformula.results.report.effects import TermEffects
from stepformula.search.problem import Problem


class Counts(NamedTuple):
    """The totals of each effect's rows. A total that is unknown, or has no meaning, is NaN."""

    nobs: Floats  # (n_effects,)
    trials: Floats  # (n_effects,)
    events: Floats  # (n_equations, n_effects)


class _Cells(NamedTuple):
    """The combinations of a term's levels, numbered from 0."""

    of_rows: Ints
    of_effects: Ints
    n_cells: int


def count_effects(problem: Problem, all_effects: list[TermEffects]) -> list[Counts]:
    """Return the counts of each term's effects. Across imputations they are the tables' means."""
    samples = problem.table_samples
    n_equations = len(problem.model.equation_names(problem.sample.design))
    if samples[0].rows is None:
        return [_count_without_rows(problem.sample, each, n_equations) for each in all_effects]

    by_table = [_count_rows(problem.model, sample, all_effects, n_equations) for sample in samples]
    return [
        Counts(*(np.mean(totals, axis=0) for totals in zip(*term_counts)))
        for term_counts in zip(*by_table)
    ]


def _count_rows(
    model: Model, sample: Sample, all_effects: list[TermEffects], n_equations: int
) -> list[Counts]:
    """Return the counts of each term's effects in one table."""
    rows = sample.require_rows("report()")
    events, trials = model.row_events(sample.design, rows)
    frequencies = np.ones(len(rows)) if rows.counts is None else np.asarray(rows.get("counts"))

    def total(values: Floats | None, cells: _Cells) -> Floats:
        """Return the sum of the rows' values for each effect, or NaN if they have none."""
        if values is None:
            return np.full(len(cells.of_effects), np.nan)
        return np.bincount(cells.of_rows, values * frequencies, cells.n_cells)[cells.of_effects]

    counts = []
    events_by_equation = [None] * n_equations if events is None else list(events)
    for effects in all_effects:
        cells = _index_cells(effects, rows)
        event_totals = np.array([total(values, cells) for values in events_by_equation])
        counts.append(Counts(total(np.ones(len(rows)), cells), total(trials, cells), event_totals))
    return counts


def _index_cells(effects: TermEffects, rows: Rows) -> _Cells:
    """Return which combination of a term's levels each row and each effect has.

    A numeric variable whose missing values have an indicator counts as a factor of two levels.
    """
    design = effects.design
    cell_of_row = np.zeros(len(rows), np.intp)
    cell_of_effect = np.zeros(len(effects), np.intp)
    n_cells = 1
    for variable, positions in effects.positions.items():
        if variable in design.codings:
            codes = rows.values[variable]
            n_levels = len(design.codings[variable].levels)
        elif variable in design.fills:
            codes = rows.values[variable][:, -1]
            n_levels = 2
        else:
            continue
        cell_of_row += n_cells * rows.select_used(codes).astype(np.intp)
        cell_of_effect += n_cells * positions
        n_cells *= n_levels
    return _Cells(cell_of_row, cell_of_effect, n_cells)


def _count_without_rows(sample: Sample, effects: TermEffects, n_equations: int) -> Counts:
    """Return counts that have only the numbers of observations, where those are stored."""
    design = sample.design
    unknown = np.full(len(effects), np.nan)
    nobs = unknown
    dividing = [v for v in effects.positions if v in design.codings or v in design.fills]
    if not dividing:
        nobs = np.full(len(effects), sample.reduction.nobs)
    elif len(dividing) == 1 and dividing[0] in design.level_counts:
        (factor,) = dividing
        by_level = design.level_counts[factor]
        # The stored counts of several imputed tables are their totals.
        nobs_by_level = by_level * (sample.reduction.nobs / by_level.sum())
        nobs = nobs_by_level[effects.positions[factor]]
    return Counts(nobs, trials=unknown, events=np.tile(unknown, (n_equations, 1)))
