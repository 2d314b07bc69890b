"""The tables and notes in the summaries of cross-validation, stability and optimism."""

from collections import Counter

import numpy as np
import pandas as pd

from stepformula.display.formats import (
    format_column,
    format_model,
    format_models,
    format_number,
    truncate_text,
)
from stepformula.display.summary_tables import SelectionSummary, Table
from stepformula.errors import format_count
from stepformula.plots.resampling import most_included

_MODELS_SHOWN = 5
_TERMS_SHOWN = 60
_STEPS_SHOWN = 40
_MAX_NOTE_LENGTH = 400  # in characters


def _tabulate_models(counts: dict[tuple[str, ...], int], unit: str) -> tuple[Table, list[str]]:
    """Return a table of the commonest models with their counts, and any note that it needs."""
    commonest = Counter(counts).most_common(_MODELS_SHOWN)
    texts, notes = format_models([terms for terms, _ in commonest])
    n_all = sum(counts.values())
    rows = [
        [text, f"{count:,}", f"{count / n_all:.1%}"] for text, (_, count) in zip(texts, commonest)
    ]
    title = "The selected models"
    if len(counts) > len(commonest):
        title = f"The most frequent of {len(counts):,} selected models"
    return Table(rows, ["model", unit, "share"], label_columns={0}, title=title), notes


def summarise_cross_validation(
    measure: str, by_step: pd.DataFrame, folds: pd.DataFrame, one_se_step: int | None
) -> SelectionSummary:
    """Return the summary of a cross-validation, given its `table` and its `folds`.

    `measure` names the error, and `one_se_step` is the step that ``choose="cv1se"`` would keep.
    """
    errors = by_step["error"].to_numpy()
    least_step = int(np.argmin(errors))
    last_step = len(errors) - 1
    spacing = -(-len(errors) // _STEPS_SHOWN)  # rounded up
    steps = sorted({*range(0, last_step, spacing), least_step, last_step})
    shown = by_step.iloc[steps]
    columns = [
        [f"{step} *" if step == least_step else f"{step}" for step in steps],
        format_column(shown["error"]),
        format_column(shown["standard_error"]),
        [f"{n_terms:.1f}" for n_terms in shown["n_terms"]],
        [f"{n_folds:,}" for n_folds in shown["n_folds"]],
    ]
    steps_table = Table(
        [list(cells) for cells in zip(*columns)],
        headers=["step", "error", "std err", "mean terms", "folds that got there"],
        label_columns={0},
        title=f"Cross-validation in {format_count(len(folds), 'fold')}: {measure}",
    )

    standard_error = by_step["standard_error"].iloc[-1]
    precision = f", with a standard error of {format_number(standard_error, 2)}"
    notes = [
        f"The whole search has a {measure} of {format_number(errors[-1], 2)} on held-out rows"
        f"{precision if np.isfinite(standard_error) else ''}.",
        "Each fold repeats the search. A star marks the step with the least error.",
    ]
    if one_se_step is not None:
        notes.append(f"Step {one_se_step} is the simplest within one standard error of that.")
    models_table, model_notes = _tabulate_models(Counter(folds["terms"]), "folds")
    return SelectionSummary.from_tables([steps_table, models_table], notes + model_notes)


def summarise_stability(
    inclusion: pd.Series,
    selected: list[str],
    models: pd.DataFrame,
    coefficients: pd.DataFrame,
) -> SelectionSummary:
    """Return the summary of a `StabilityResults`, given its attributes of the same names."""
    counts = dict(zip(models["terms"], models["count"]))
    n_resamples = sum(counts.values())
    shown = most_included(inclusion, selected, _TERMS_SHOWN)
    rows = [
        [str(term), "yes" if term in selected else "", f"{share:.1%}"]
        for term, share in shown.items()
    ]
    title = f"Stability in {format_count(n_resamples, 'resample')}"
    models_table, model_notes = _tabulate_models(counts, "resamples")
    tables = [
        Table(rows or [["(no terms)", "", ""]], ["term", "selected", "inclusion"], {0}, title),
        models_table,
    ]

    # The columns of the unselected terms have no estimate on the original data.
    estimated = coefficients[coefficients["estimate"].notna()].head(_TERMS_SHOWN)
    if len(estimated):
        numbers = estimated[["estimate", "mean", "std", "lower", "upper"]].to_numpy()
        rows = [
            [str(name), *map(format_number, row), "" if np.isnan(share) else f"{share:.0%}"]
            for name, row, share in zip(estimated.index, numbers, estimated["sign_agreement"])
        ]
        headers = ["", "coef", "mean", "std", "2.5%", "97.5%", "same sign"]
        tables.append(Table(rows, headers, {0}, "The selected coefficients in the resamples"))

    notes = [
        "A term's inclusion is the share of the resamples that select it. The original data's own "
        f"model is selected in {counts.get(tuple(selected), 0) / n_resamples:.1%} of them.",
        "A coefficient's spread is over the resamples that have it.",
    ]
    if len(shown) < len(inclusion):
        notes.append(f"{len(shown):,} of the {len(inclusion):,} terms are shown: see inclusion.")
    return SelectionSummary.from_tables(tables, notes + model_notes)


def summarise_optimism(
    table: pd.DataFrame, selected: list[str], n_resamples: int, is_mixed: bool
) -> SelectionSummary:
    """Return the summary of a `ValidationResults`, given its attributes of the same names."""
    rows = []
    for measure, values in zip(table.index, table.to_numpy()):
        # All but the mean squared error are on a scale of about 1.
        texts = (
            format_column(values, 0) if measure == "mse" else [f"{each:z.3f}" for each in values]
        )
        rows.append([measure, *texts])
    title = f"Performance corrected for optimism, by {format_count(n_resamples, 'resample')}"
    notes = [
        f"Selected: {truncate_text(format_model(selected), _MAX_NOTE_LENGTH)}",
        "The apparent value is measured on the rows that the model was selected on. The search is "
        "repeated on each resample, and the optimism is how much better its model does there than "
        "on the original rows. The corrected value is what to expect on new rows.",
        "A calibration slope below 1 means that the predictions are too extreme.",
    ]
    if is_mixed:
        notes.append("All predictions leave out the random effects, as those for new groups would.")
    return SelectionSummary.from_tables([Table(rows, ["", *table.columns], {0}, title)], notes)
