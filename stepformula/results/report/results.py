"""`Report`, the table of a model for a paper, with its notes, its formats and its forest plot."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from stepformula.results.report import markup, office
from stepformula.results.report.layout import (
    Layout,
    VarianceLine,
    format_confidence,
    lay_out,
    with_variances,
)
from stepformula.storage import Storable
from stepformula.storage.migrations import Record

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# These columns serve only to lay the table out.
_INTERNAL_COLUMNS = ["term_index", "status", "univariable_status"]


class Report(Storable, stored_as="report"):
    """A model's effects as a paper shows them. A result's `report()` returns one.

    Print it, let a notebook show it, or use one of its `to_...` methods.

    Examples
    --------
    >>> from stepformula import datasets, step
    >>> result = step("Surv(time, status == 'dead') ~ age + edema + sex", datasets.pbc())
    >>> result.report().table[["term", "level", "nobs", "events", "estimate"]].round(2)
        term      level   nobs  events  estimate
    0    age             418.0   161.0      1.04
    1  edema     absent  354.0   116.0      1.00
    2  edema    present   44.0    26.0      2.01
    3  edema  resistant   20.0    19.0     11.11
    """

    def __init__(
        self,
        effects: pd.DataFrame,
        ratio_name: str | None,
        alpha: float,
        notes: list[str],
        variances: Sequence[Record] = (),
    ) -> None:
        """Store the values. The names of the arguments are the keys in saved results.

        `effects` has the columns of `table`, and the `_INTERNAL_COLUMNS`. `ratio_name` is what the
        effects are, such as "odds ratio", or None if they are coefficients. `variances` has the
        fields of a `VarianceLine` for each variance and correlation of a mixed model.
        """
        self._effects = effects
        self._ratio_name = ratio_name
        self._alpha = alpha
        self._notes = notes
        self._variances = list(variances)

    def _record(self) -> Record:
        """Return the constructor's arguments, which are what a pickle stores."""
        return {
            "effects": self._effects,
            "ratio_name": self._ratio_name,
            "alpha": self._alpha,
            "notes": self._notes,
            "variances": self._variances,
        }

    @property
    def table(self) -> pd.DataFrame:
        """The numbers, unrounded, with a row for each effect.

        The columns are `term`, `level`, `reference`, `nobs`, `events`, `estimate`, `ci_lower`,
        `ci_upper`, `p_value` and `term_p_value`. With ``univariable=True`` the last five come again
        as `univariable_estimate` and so on. A multinomial model adds `class`, a grouped binomial
        response `trials`, and an average of models `importance`.
        """
        return self._effects.drop(columns=_INTERNAL_COLUMNS, errors="ignore").copy()

    @property
    def effect(self) -> str:
        """What the estimates are, such as "odds ratio", "hazard ratio" or "coefficient"."""
        return self._ratio_name or "coefficient"

    @property
    def notes(self) -> list[str]:
        """The paragraphs below the table: the model, how it was chosen, and the rows used."""
        return list(self._notes)

    def _layout(self) -> Layout:
        """Return the whole table as lines of text."""
        variances = [VarianceLine(**line) for line in self._variances]
        return with_variances(self._lay_out_effects(), variances)

    def _lay_out_effects(self) -> Layout:
        """Return the table as lines of text, without a mixed model's variances."""
        return lay_out(self._effects, self.effect, self._alpha, is_ratio=bool(self._ratio_name))

    def to_html(self) -> str:
        """Return the table and its notes as a piece of HTML.

        Examples
        --------
        >>> from stepformula import datasets, step
        >>> report = step("y ~ x1 + x2", datasets.hald()).report()
        >>> "1.47 (1.20 to 1.74)</td>" in report.to_html()
        True
        """
        return markup.write_html(self._layout(), self._notes)

    def to_markdown(self) -> str:
        """Return the table and its notes as Markdown.

        Examples
        --------
        >>> from stepformula import datasets, step
        >>> step("y ~ x1 + x2", datasets.hald()).report().to_markdown().splitlines()[2]
        '| x1   |  13 |  1.47 (1.20 to 1.74) | <0.001 |'
        """
        return markup.write_markdown(self._layout(), self._notes)

    def to_latex(self) -> str:
        """Return the table and its notes as LaTeX.

        It needs the package booktabs, and if it has over 50 lines also longtable.

        Examples
        --------
        >>> from stepformula import datasets, step
        >>> report = step("y ~ x1 + x2", datasets.hald()).report()
        >>> "x1 & 13 & 1.47 (1.20 to 1.74)" in report.to_latex()
        True
        """
        return markup.write_latex(self._layout(), self._notes)

    def to_docx(self, path: Any) -> None:
        """Write the table and its notes to a Word file. This needs the extra "report".

        `path` is the name of a file that ends in ".docx", or a file that is open for bytes.

        Examples
        --------
        >>> import io
        >>> from stepformula import datasets, step
        >>> step("y ~ x1 + x2", datasets.hald()).report().to_docx(io.BytesIO())
        """
        office.write_docx(path, self._layout(), self._notes)

    def to_excel(self, path: Any) -> None:
        """Write an Excel file with the sheets "Numbers", "Formatted" and "Notes".

        `path` is the name of a file that ends in ".xlsx", or a file that is open for bytes. This
        needs the extra "report".

        Examples
        --------
        >>> import io
        >>> from stepformula import datasets, step
        >>> step("y ~ x1 + x2", datasets.hald()).report().to_excel(io.BytesIO())
        """
        office.write_excel(path, self.table, self._layout(), self._notes)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw a forest plot, on `ax` or on new matplotlib axes, and return them.

        Ratios are on a log axis. Any unadjusted effects are drawn hollow, above the adjusted ones.

        Examples
        --------
        >>> from stepformula import datasets, step
        >>> result = step("Surv(time, status == 'dead') ~ age + edema", datasets.pbc())
        >>> result.report().plot().get_xscale()
        'log'
        """
        from stepformula.plots.forest import ForestLine, plot_forest

        layout = self._lay_out_effects()
        column = layout.effect_column
        lines = [
            ForestLine(kind, cells[0], cells[column], cells[column + 1], effect)
            for kind, cells, effect in layout.lines
        ]
        axis_label = f"{self.effect.capitalize()} ({format_confidence(self._alpha)} CI)"
        heading = layout.headers[column]
        return plot_forest(lines, heading, axis_label, is_ratio=bool(self._ratio_name), ax=ax)

    def _repr_html_(self) -> str:
        """Return the HTML by which a notebook displays a report."""
        return self.to_html()

    def __repr__(self) -> str:
        from stepformula.display.summary_tables import SelectionSummary, Table

        layout = self._layout()
        rows = []
        for kind, (name, *cells), _ in layout.lines:
            rows.append([f"  {name}" if kind == "level" else name, *cells])
        rows = rows or [["(no terms)"] + [""] * (len(layout.headings) - 1)]

        # Beside unadjusted effects, the title names the effect once, to keep the lines short.
        is_univariable = "univariable_estimate" in self._effects
        title = self.effect.capitalize() if is_univariable else ""
        headers = [
            " ".join(part for part in parts if part != self.effect) for parts in layout.headings
        ]
        table = Table(rows, headers, label_columns={0}, title=title)
        return SelectionSummary.from_tables([table], self._notes).as_text()
