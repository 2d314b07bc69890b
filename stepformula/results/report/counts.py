"""The numbers of observations, trials and events behind each effect of a report."""

from typing import NamedTuple

import numpy as np

from stepformula.core.arrays import Floats, Ints
from stepformula.data.rows import Rows
from stepformula.data.sample import Sample
from stepformula.models.model import Model
from stepformula.results.report.effects import TermEffects
from stepformula.search.pooled_problem import PooledProblem
from stepformula.search.problem import Problem


class Counts(NamedTuple):
    """The totals of each effect's rows. A total that is unknown, or has no meaning, is NaN."""

    nobs: Floats  # (n_effects,)
    trials: Floats  # (n_effects,)
    events: Floats  # (n_equations, n_effects)


def count_effects(problem: Problem, all_effects: list[TermEffects]) -> list[Counts]:
    """Return the counts of each term's effects. Across imputations they are the tables' means."""
    samples = problem.tables if isinstance(problem, PooledProblem) else [problem.sample]
    n_equations = len(problem.model.equation_names(problem.sample.design))
    if samples[0].rows is None:
        totals = [_count_without_rows(problem.sample, each, n_equations) for each in all_effects]
    else:
        by_table = [_count_rows(problem.model, each, all_effects, n_equations) for each in samples]
        totals = [np.mean(by_term, axis=0) for by_term in zip(*by_table)]
    return [Counts(nobs, trials, np.array(events)) for nobs, trials, *events in totals]


def _count_rows(
    model: Model, sample: Sample, all_effects: list[TermEffects], n_equations: int
) -> list[Floats]:
    """Return for each term an array (2 + n_equations, n_effects): nobs, trials and events."""
    rows = sample.require_rows("report()")
    events, trials = model.row_events(sample.design, rows)
    by_row = np.full((2 + n_equations, len(rows)), np.nan)
    by_row[0] = 1.0
    if trials is not None:
        by_row[1] = trials
    if events is not None:
        by_row[2:] = events
    if rows.counts is not None:
        by_row *= rows.get("counts")
    is_unknown = np.isnan(by_row[:, :1])

    totals = []
    for effects in all_effects:
        cell_of_row, cell_of_effect, n_cells = _number_cells(effects, rows)
        by_cell = np.array([np.bincount(cell_of_row, values, n_cells) for values in by_row])
        totals.append(np.where(is_unknown, np.nan, by_cell[:, cell_of_effect]))
    return totals


def _number_cells(effects: TermEffects, rows: Rows) -> tuple[Ints, Ints, int]:
    """Number the combinations of a term's levels. Return each row's, each effect's, and how many.

    A number whose missing values have an indicator counts as a factor of two levels.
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
    return cell_of_row, cell_of_effect, n_cells


def _count_without_rows(sample: Sample, effects: TermEffects, n_equations: int) -> Floats:
    """Return the array of `_count_rows`, with only the numbers of observations that are stored."""
    design = sample.design
    totals = np.full((2 + n_equations, len(effects)), np.nan)
    dividing = [v for v in effects.positions if v in design.codings or v in design.fills]
    if not dividing:
        totals[0] = sample.reduction.nobs
    elif len(dividing) == 1 and dividing[0] in design.level_counts:
        (factor,) = dividing
        by_level = design.level_counts[factor]
        # The stored counts of several imputed tables are their totals.
        nobs_by_level = by_level * (sample.reduction.nobs / by_level.sum())
        totals[0] = nobs_by_level[effects.positions[factor]]
    return totals
