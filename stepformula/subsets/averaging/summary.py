"""What the summary of averaged models says."""

import pandas as pd

from stepformula.display.formats import escape_control_characters, format_number
from stepformula.display.summary_tables import SelectionSummary, Table

_MODELS_SHOWN = 10


def summarise(
    title: str,
    models: pd.DataFrame,
    importance: pd.Series,
    averages: dict[str, pd.DataFrame],
    alpha: float,
    notes: list[str],
) -> SelectionSummary:
    """Each of the `averages` has an estimate, its standard error and its interval's two ends."""
    summary, best = SelectionSummary(), models.head(_MODELS_SHOWN)
    rows = [
        [" + ".join(terms) or "(no terms)", f"{count}", f"{delta:.2f}", f"{weight:.3f}"]
        for terms, _, count, delta, weight in best.itertuples(index=False)
    ]
    summary.tables.append(Table(rows, ["model", "params", "delta", "weight"], {0}, title))
    if len(importance):
        ranked = importance.sort_values(ascending=False, kind="stable")
        rows = [[str(term), f"{value:.3f}"] for term, value in ranked.items()]
        summary.tables.append(Table(rows, ["", "weight"], {0}, "Importance"))
    headers = ["", "coef", "std err", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    for name, table in averages.items():
        labels = (": ".join(map(str, at)) if isinstance(at, tuple) else at for at in table.index)
        if rows := [
            [label, *map(format_number, row)] for label, row in zip(labels, table.to_numpy())
        ]:
            summary.tables.append(Table(rows, headers, {0}, name))
    if len(models) > len(best):
        notes = [
            f"The {len(best)} models shown have {best.weight.sum():.1%} of the weight.",
            *notes,
        ]
    meaning = (
        "The full average takes a coefficient as 0 in the models that lack it. The conditional "
        "average is over the models that have it."
    )
    summary.add_extra_txt([escape_control_characters(note) for note in [meaning, *notes]])
    return summary
