"""A sample as part of a stored record, and back. The names here are in users' files."""

from collections.abc import Iterable
from typing import Any

from stepformula.core.reduction import Reduction
from stepformula.data.absorption import Absorption
from stepformula.data.sample import Sample
from stepformula.formula.coding import Coding
from stepformula.formula.design import Design
from stepformula.formula.evaluation import RowCounts
from stepformula.formula.formula import Formula
from stepformula.formula.rows import Rows
from stepformula.formula.variables import Variable
from stepformula.storage.nodes import OfTerm, named

Record = dict[str, Any]

_SAMPLE = "source factorisation tolerance scale across_rows n_clusters known"
_FORMULA = "response offsets strata terms intercept hierarchy dot forced excluded"
_DESIGN = "response_levels categories"
_VARIABLE = "label code columns source names stateful trusts_floats"
_CODING = "levels reduced reduced_suffixes full full_suffixes fixed"
_REDUCTION = "factor origin nobs log_weights precision rounding"
_ABSORPTION = "term sizes means within nobs log_weights rounding"
_ROWS = "frame values positions response offset weights counts extras"
_ROW_COUNTS = "rows weightless dropped causes unselected"


def row_counts_record(counts: RowCounts) -> Record:
    return named(counts, _ROW_COUNTS)


def sample_record(sample: Sample, terms: Iterable[int]) -> Record:
    """Only the functions that these terms call have to pickle."""
    design, formula = sample.design, sample.design.formula
    used = {formula.response, *formula.offsets, *formula.strata, *formula.variables_of(terms)}
    variables = [_variable(design, v, v not in used) for v in range(len(formula.variables))]
    return named(sample, _SAMPLE) | {
        "design": named(formula, _FORMULA) | named(design, _DESIGN) | {"variables": variables},
        "reduction": None if sample.absorption else named(sample.reduction, _REDUCTION),
        "absorption": sample.absorption and named(sample.absorption, _ABSORPTION),
        "row_counts": row_counts_record(sample.row_counts),
        "rows": None if sample.rows is None else named(sample.require_rows("Saving"), _ROWS),
    }


def _variable(design: Design, number: int, spare: bool) -> Record:
    variable, coding = design.formula.variables[number], design.codings.get(number)
    names = {n: OfTerm(value, variable.label, n, spare) for n, value in variable.names.items()}
    return (
        {"names": names}
        | named(variable, "label code columns source trusts_floats")
        | {
            "stateful": OfTerm(variable.stateful, variable.label, "", spare),
            "learned": OfTerm(design.knowledge.get(number, {}), variable.label, "", spare),
            "width": design.widths.get(number),
            "level_counts": design.level_counts.get(number),
            "coding": coding
            and named(coding, _CODING if coding.reference is None else "levels reference"),
        }
    )


def read_sample(record: Record) -> Sample:
    """Rebuild the sample that `sample_record` stored."""
    stored, rows = record["design"], record["rows"] and Rows(**named(record["rows"], _ROWS))
    variables = stored["variables"]
    formula = Formula(
        [Variable(**named(v, _VARIABLE)) for v in variables], **named(stored, _FORMULA)
    )
    design = Design(
        formula,
        {at: v["width"] for at, v in enumerate(variables) if v["width"] is not None},
        {at: _coding(v["coding"]) for at, v in enumerate(variables) if v["coding"]},
        {at: v["learned"] for at, v in enumerate(variables) if v["learned"]},
        **named(stored, _DESIGN),
    )
    for at, variable in enumerate(variables):
        if (counts := variable.get("level_counts")) is not None:
            design.level_counts[at] = counts
    reduction: Any = record["reduction"] and Reduction(**named(record["reduction"], _REDUCTION))
    reduction = reduction or Absorption(design, **record["absorption"], rows=rows)
    return Sample(
        design=design,
        reduction=reduction,
        row_counts=RowCounts(**record["row_counts"]),
        rows=rows,
        **named(record, _SAMPLE),
    )


def _coding(record: Record) -> Coding:
    if "reference" in record:
        return Coding.of_indicators(record["levels"], record["reference"])
    return Coding(**named(record, _CODING))
