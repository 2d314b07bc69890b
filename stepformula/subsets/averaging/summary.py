"""The tables and notes of `AveragedResults.summary`."""

import pandas as pd

from stepformula.display.formats import format_models, format_number
from stepformula.display.summary_tables import SelectionSummary, Table

_MODELS_SHOWN = 10
_EXPLANATION = (
    "The full average takes a coefficient as 0 in the models that lack it. The conditional "
    "average is over the models that have it."
)


def summarise_average(
    title: str,
    models: pd.DataFrame,
    importance: pd.Series,
    averages: dict[str, pd.DataFrame],
    alpha: float,
    notes: list[str],
) -> SelectionSummary:
    """Return a summary of the best models, the terms' importance and the averaged coefficients.

    Parameters
    ----------
    title
        The title of the first table.
    models, importance
        `AveragedResults.table` and `AveragedResults.importance`.
    averages
        By title, tables of an estimate, its standard error and the two ends of its interval.
    alpha
        The intervals have level 1 - alpha.
    notes
        Sentences to put below the tables.
    """
    shown = models.head(_MODELS_SHOWN)
    model_texts, model_notes = format_models(shown["terms"].tolist())
    tables = [_models_table(shown.assign(terms=model_texts), title)]
    if len(importance):
        tables.append(_importance_table(importance))
    for name, estimates in averages.items():
        if len(estimates):
            tables.append(_coefficients_table(estimates, alpha, name))

    lines = [*model_notes, _EXPLANATION]
    if len(models) > len(shown):
        lines.append(f"The {len(shown)} models shown have {shown.weight.sum():.1%} of the weight.")
    return SelectionSummary.from_tables(tables, lines + notes)


def _models_table(models: pd.DataFrame, title: str) -> Table:
    """Return a table of each model's terms as text, number of parameters, delta and weight."""
    rows = [
        [terms, f"{n_params}", f"{delta:.2f}", f"{weight:.3f}"]
        for terms, _, n_params, delta, weight in models.itertuples(index=False)
    ]
    return Table(rows, ["model", "params", "delta", "weight"], label_columns={0}, title=title)


def _importance_table(importance: pd.Series) -> Table:
    """Return a table of the terms, the most important first."""
    ranked = importance.sort_values(ascending=False, kind="stable")
    rows = [[str(term), f"{weight:.3f}"] for term, weight in ranked.items()]
    return Table(rows, ["", "weight"], label_columns={0}, title="Importance")


def _coefficients_table(estimates: pd.DataFrame, alpha: float, title: str) -> Table:
    """Return a table of one kind of average. With several equations, a row is "equation: name"."""
    rows = []
    for label, numbers in zip(estimates.index, estimates.to_numpy()):
        name = ": ".join(map(str, label)) if isinstance(label, tuple) else label
        rows.append([name, *map(format_number, numbers)])
    headers = ["", "coef", "std err", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    return Table(rows, headers, label_columns={0}, title=title)
