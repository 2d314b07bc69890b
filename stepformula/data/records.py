"""A sample as part of a stored record, and back. The names here are in users' files."""

from collections.abc import Iterable
from typing import Any

from stepformula.core.reduction import Reduction
from stepformula.data.absorption import Absorption
from stepformula.data.sample import Sample
from stepformula.formula.coding import FactorCoding
from stepformula.formula.design import Design
from stepformula.formula.evaluation import RowCounts
from stepformula.formula.formula import Formula
from stepformula.formula.rows import Rows
from stepformula.formula.variables import Variable
from stepformula.storage.nodes import TermValue, pick_fields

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
    return pick_fields(counts, _ROW_COUNTS)


def sample_record(sample: Sample, terms: Iterable[int]) -> Record:
    """Only the functions that these terms call have to pickle."""
    design, formula = sample.design, sample.design.formula
    used = {formula.response, *formula.offsets, *formula.strata, *formula.variables_of(terms)}
    variables = [_variable(design, v, v not in used) for v in range(len(formula.variables))]
    return pick_fields(sample, _SAMPLE) | {
        "design": pick_fields(formula, _FORMULA)
        | pick_fields(design, _DESIGN)
        | {"variables": variables},
        "reduction": None if sample.absorption else pick_fields(sample.reduction, _REDUCTION),
        "absorption": sample.absorption and pick_fields(sample.absorption, _ABSORPTION),
        "row_counts": row_counts_record(sample.row_counts),
        "rows": None if sample.rows is None else pick_fields(sample.require_rows("Saving"), _ROWS),
    }


def _variable(design: Design, number: int, spare: bool) -> Record:
    variable, coding = design.formula.variables[number], design.codings.get(number)
    names = {n: TermValue(value, variable.label, n, spare) for n, value in variable.names.items()}
    return (
        {"names": names}
        | pick_fields(variable, "label code columns source trusts_floats")
        | {
            "stateful": TermValue(variable.stateful, variable.label, "", spare),
            "learned": TermValue(
                design.transform_states.get(number, {}), variable.label, "", spare
            ),
            "width": design.widths.get(number),
            "level_counts": design.level_counts.get(number),
            "coding": coding
            and pick_fields(coding, _CODING if coding.reference is None else "levels reference"),
        }
    )


def read_sample(record: Record) -> Sample:
    """Rebuild the sample that `sample_record` stored."""
    stored, rows = record["design"], record["rows"] and Rows(**pick_fields(record["rows"], _ROWS))
    variables = stored["variables"]
    formula = Formula(
        [Variable(**pick_fields(v, _VARIABLE)) for v in variables], **pick_fields(stored, _FORMULA)
    )
    design = Design(
        formula,
        {at: v["width"] for at, v in enumerate(variables) if v["width"] is not None},
        {at: _coding(v["coding"]) for at, v in enumerate(variables) if v["coding"]},
        {at: v["learned"] for at, v in enumerate(variables) if v["learned"]},
        **pick_fields(stored, _DESIGN),
    )
    for at, variable in enumerate(variables):
        if (counts := variable.get("level_counts")) is not None:
            design.level_counts[at] = counts
    reduction: Any = record["reduction"] and Reduction(
        **pick_fields(record["reduction"], _REDUCTION)
    )
    reduction = reduction or Absorption(design, **record["absorption"], rows=rows)
    return Sample(
        design=design,
        reduction=reduction,
        row_counts=RowCounts(**record["row_counts"]),
        rows=rows,
        **pick_fields(record, _SAMPLE),
    )


def _coding(record: Record) -> FactorCoding:
    if "reference" in record:
        return FactorCoding.from_reference_level(record["levels"], record["reference"])
    return FactorCoding(**pick_fields(record, _CODING))
