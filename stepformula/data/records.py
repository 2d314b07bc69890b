"""Writing a `Sample` to the record that is pickled with a result, and reading it back.

A `Sample` is the data of a fit: the design, the rows if they were kept, and the *reduction*, a
small matrix with their cross-products. An *absorption* replaces the reduction if a large factor was
removed by demeaning.

A record is nested dicts and lists (see `storage/nodes.py`). Its keys are in users' files, so they
never change, even where the attribute that a key stands for has another name.
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from stepformula.core.least_squares.reduction import Reduction
from stepformula.data.random_steps import RandomStep
from stepformula.data.reduction.absorbed_factor import Absorption
from stepformula.data.rows import Rows
from stepformula.data.sample import Sample
from stepformula.formula.design.contrasts import FactorCoding
from stepformula.formula.design.design import Design
from stepformula.formula.evaluate.row_counts import RowCounts
from stepformula.formula.formula import Formula
from stepformula.formula.parse.random_terms import RandomTerm
from stepformula.formula.variables import Variable
from stepformula.storage.nodes import StoredFields, TermValue

Record = dict[str, Any]

# For each class, the attributes that are stored as they are. Those in the string are stored under
# their own names, and the others are given as attribute="key". Each class's own docstring
# explains its attributes.
_SAMPLE = StoredFields(
    "source factorisation tolerance scale n_clusters option_columns",
    is_cross_row="across_rows",
)
# The parsed formula. `dot` lists the columns that a dot means.
_FORMULA = StoredFields(
    "response offsets strata terms intercept hierarchy dot forced excluded indicates_missing"
)
_DESIGN = StoredFields("response_levels categories nested_groupings")
# A factor's levels, and its contrast matrices for use with a constant and without one.
_CODING = StoredFields("levels reduced reduced_suffixes full full_suffixes fixed has_missing_level")
# From these, the matrices of treatment contrasts can be rebuilt.
_TREATMENT_CODING = StoredFields("levels reference has_missing_level")
_REDUCTION = StoredFields("origin nobs log_weights precision rounding", matrix="factor")
_ROWS = StoredFields("frame values positions response offset weights counts extras")
# How many rows were read, had weight 0, were dropped for missing values (and in which columns),
# were left out by `subset=`, or were kept in spite of a missing value.
_ROW_COUNTS = StoredFields("rows weightless dropped causes unselected indicated patterns")
# A variable's name, its text in a formula, the columns that it reads and its Python source.
_VARIABLE = StoredFields("label code columns source trusts_floats")
# These may hold the user's own objects. They are wrapped for writing, and read back unwrapped.
_VARIABLE_OBJECTS = StoredFields("names stateful")


def sample_record(sample: Sample, terms: Iterable[int]) -> Record:
    """Return the record of a sample: its formula, codings, reduction and any rows.

    `terms` are the indices of the terms that are needed to predict after loading. Saving fails if
    one of them calls a function of the user's that cannot be pickled. Such a function in any other
    term is left out of the record.
    """
    design = sample.design
    formula = design.formula
    required = set(formula.model_variables(terms))
    variables = [
        _variable_record(design, variable_index, dispensable=variable_index not in required)
        for variable_index in range(len(formula.variables))
    ]

    design_record = _FORMULA.write(formula) | _DESIGN.write(design)
    design_record["variables"] = variables
    design_record["random_terms"] = [term._asdict() for term in formula.random_terms]
    return observations_record(sample) | {"design": design_record}


def observations_record(sample: Sample) -> Record:
    """Return the record of a sample without its design, which other samples may share."""
    # A sample has either a reduction or an absorbed factor, which stands in for one.
    # `require_rows` also checks that the user has not edited the table since the fit.
    absorption = sample.absorption
    return _SAMPLE.write(sample) | {
        "known": sample.model_statistics,
        "random_steps": [_random_step_record(step) for step in sample.random_steps],
        "reduction": _REDUCTION.write(sample.reduction) if absorption is None else None,
        "absorption": None if absorption is None else _absorption_record(absorption),
        "row_counts": row_counts_record(sample.row_counts),
        "rows": None if sample.rows is None else _ROWS.write(sample.require_rows("Saving")),
    }


def _random_step_record(step: RandomStep) -> Record:
    """Return the record of one step of `reduce_random`."""
    return step._asdict() | {"random_terms": [term._asdict() for term in step.random_terms]}


def _read_random_step(record: Record) -> RandomStep:
    """Rebuild the step that `_random_step_record` stored."""
    return RandomStep(**record)._replace(random_terms=_read_random_terms(record))


def _read_random_terms(record: Record) -> list[RandomTerm]:
    """Rebuild the random terms in the record of a design or a step. Earlier formats have none."""
    return [RandomTerm(**term) for term in record.get("random_terms", [])]


def row_counts_record(counts: RowCounts) -> Record:
    """Return the record of the numbers of rows that were read and left out."""
    return _ROW_COUNTS.write(counts)


def _variable_record(design: Design, variable_index: int, dispensable: bool) -> Record:
    """Return the record of one variable, with all that the design holds about it.

    `dispensable` says whether the result can do without the variable, if it cannot be pickled.
    """
    variable = design.formula.variables[variable_index]

    def wrap(value: object, name: str = "") -> TermValue:
        return TermValue(value, variable.label, name, dispensable)

    coding = design.codings.get(variable_index)
    return {
        "names": {name: wrap(value, name) for name, value in variable.names.items()},
        **_VARIABLE.write(variable),
        "stateful": wrap(variable.stateful),
        "learned": wrap(design.transform_states.get(variable_index, {})),
        "width": design.widths.get(variable_index),
        "level_counts": design.level_counts.get(variable_index),
        "fills": design.fills.get(variable_index),
        "coding": None if coding is None else _coding_record(coding),
    }


def _coding_record(coding: FactorCoding) -> Record:
    """Return the record of a factor's contrasts: only the reference level, if that defines them."""
    stored_fields = _CODING if coding.reference is None else _TREATMENT_CODING
    return stored_fields.write(coding)


def _absorption_record(absorption: Absorption) -> Record:
    """Return the record of an absorption, without the design and rows that the sample has too."""
    return {
        "term": absorption.term,
        "sizes": absorption.level_weights,
        "means": absorption.level_means,
        "within": absorption.within_triangle,
        "nobs": absorption.nobs,
        "log_weights": absorption.log_weights,
        "rounding": absorption.rounding,
    }


def read_sample(record: Record) -> Sample:
    """Rebuild the sample that `sample_record` stored."""
    return read_observations(record, _read_design(record["design"]))


def read_observations(record: Record, design: Design) -> Sample:
    """Rebuild the sample that `observations_record` stored, given its design."""
    rows = Rows(**_ROWS.read(record["rows"])) if record["rows"] else None
    if record["reduction"]:
        reduction = Reduction(**_REDUCTION.read(record["reduction"]))
    else:
        reduction = _read_absorption(record["absorption"], design, rows).as_reduction()

    return Sample(
        design=design,
        reduction=reduction,
        row_counts=RowCounts(**record["row_counts"]),
        rows=rows,
        model_statistics=record.get("known", {}),
        random_steps=[_read_random_step(step) for step in record.get("random_steps", [])],
        **_SAMPLE.read(record),
    )


def _read_design(record: Record) -> Design:
    """Rebuild a design and its formula. What the design holds by variable is stored with each."""
    variables = [
        Variable(**_VARIABLE.read(stored), **_VARIABLE_OBJECTS.read(stored))
        for stored in record["variables"]
    ]
    formula = Formula(variables, **_FORMULA.read(record), random_terms=_read_random_terms(record))

    design = Design(formula, widths={}, **_DESIGN.read(record))
    for variable_index, stored in enumerate(record["variables"]):
        if stored["width"] is not None:
            design.widths[variable_index] = stored["width"]
        if stored["coding"]:
            design.codings[variable_index] = _read_coding(stored["coding"])
        if stored["learned"]:
            design.transform_states[variable_index] = stored["learned"]
        if stored.get("level_counts") is not None:  # earlier formats lack the key
            design.level_counts[variable_index] = stored["level_counts"]
        if stored.get("fills") is not None:
            design.fills[variable_index] = stored["fills"]
    return design


def _read_coding(record: Record) -> FactorCoding:
    """Rebuild the contrasts that `_coding_record` stored."""
    if "reference" in record:
        coding = FactorCoding.from_reference_level(record["levels"], record["reference"])
        return replace(coding, **_TREATMENT_CODING.read(record))
    return FactorCoding(**_CODING.read(record))


def _read_absorption(record: Record, design: Design, rows: Rows | None) -> Absorption:
    """Rebuild the absorption that `_absorption_record` stored."""
    return Absorption(
        design=design,
        term=record["term"],
        level_weights=record["sizes"],
        level_means=record["means"],
        within_triangle=record["within"],
        nobs=record["nobs"],
        log_weights=record["log_weights"],
        rounding=record["rounding"],
        rows=rows,
    )
