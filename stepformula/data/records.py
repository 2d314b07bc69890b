"""A sample as part of a stored record, and back. The names here are in users' files."""

from collections.abc import Iterable
from typing import Any

from stepformula.core.least_squares.reduction import Reduction
from stepformula.data.reduction.absorbed_factor import Absorption
from stepformula.data.rows import Rows
from stepformula.data.sample import Sample
from stepformula.formula.design.contrasts import FactorCoding
from stepformula.formula.design.design import Design
from stepformula.formula.evaluate.evaluation import RowCounts
from stepformula.formula.formula import Formula
from stepformula.formula.variables import Variable
from stepformula.storage.nodes import StoredFields, TermValue

Record = dict[str, Any]

_SAMPLE = StoredFields("source factorisation tolerance scale across_rows n_clusters known")
_FORMULA = StoredFields("response offsets strata terms intercept hierarchy dot forced excluded")
_DESIGN = StoredFields("response_levels categories")
_VARIABLE = StoredFields("label code columns source names stateful trusts_floats")
_PLAIN_VARIABLE = StoredFields("label code columns source trusts_floats")
_CODING = StoredFields("levels reduced reduced_suffixes full full_suffixes fixed")
_TREATMENT_CODING = StoredFields("levels reference")
_REDUCTION = StoredFields("factor origin nobs log_weights precision rounding")
_ABSORPTION = StoredFields("term sizes means within nobs log_weights rounding")
_ROWS = StoredFields("frame values positions response offset weights counts extras")
_ROW_COUNTS = StoredFields("rows weightless dropped causes unselected")


def row_counts_record(counts: RowCounts) -> Record:
    return _ROW_COUNTS.write(counts)


def sample_record(sample: Sample, terms: Iterable[int]) -> Record:
    """Only the functions that these terms call have to pickle."""
    design, formula = sample.design, sample.design.formula
    used = {formula.response, *formula.offsets, *formula.strata, *formula.variables_of(terms)}
    variables = [_variable(design, v, v not in used) for v in range(len(formula.variables))]
    return _SAMPLE.write(sample) | {
        "design": _FORMULA.write(formula) | _DESIGN.write(design) | {"variables": variables},
        "reduction": None if sample.absorption else _REDUCTION.write(sample.reduction),
        "absorption": sample.absorption and _ABSORPTION.write(sample.absorption),
        "row_counts": row_counts_record(sample.row_counts),
        "rows": None if sample.rows is None else _ROWS.write(sample.require_rows("Saving")),
    }


def _variable(design: Design, number: int, spare: bool) -> Record:
    variable, coding = design.formula.variables[number], design.codings.get(number)
    names = {n: TermValue(value, variable.label, n, spare) for n, value in variable.names.items()}
    return (
        {"names": names}
        | _PLAIN_VARIABLE.write(variable)
        | {
            "stateful": TermValue(variable.stateful, variable.label, "", spare),
            "learned": TermValue(
                design.transform_states.get(number, {}), variable.label, "", spare
            ),
            "width": design.widths.get(number),
            "level_counts": design.level_counts.get(number),
            "coding": coding
            and (_CODING if coding.reference is None else _TREATMENT_CODING).write(coding),
        }
    )


def read_sample(record: Record) -> Sample:
    """Rebuild the sample that `sample_record` stored."""
    stored, rows = record["design"], record["rows"] and Rows(**_ROWS.read(record["rows"]))
    variables = stored["variables"]
    formula = Formula([Variable(**_VARIABLE.read(v)) for v in variables], **_FORMULA.read(stored))
    design = Design(
        formula,
        {at: v["width"] for at, v in enumerate(variables) if v["width"] is not None},
        {at: _coding(v["coding"]) for at, v in enumerate(variables) if v["coding"]},
        {at: v["learned"] for at, v in enumerate(variables) if v["learned"]},
        **_DESIGN.read(stored),
    )
    for at, variable in enumerate(variables):
        if (counts := variable.get("level_counts")) is not None:
            design.level_counts[at] = counts
    reduction: Any = record["reduction"] and Reduction(**_REDUCTION.read(record["reduction"]))
    reduction = reduction or Absorption(design, **record["absorption"], rows=rows)
    return Sample(
        design=design,
        reduction=reduction,
        row_counts=RowCounts(**record["row_counts"]),
        rows=rows,
        **_SAMPLE.read(record),
    )


def _coding(record: Record) -> FactorCoding:
    if "reference" in record:
        return FactorCoding.from_reference_level(record["levels"], record["reference"])
    return FactorCoding(**_CODING.read(record))
