"""From one chunk of rows to a part. This is all that runs where the rows are."""

from functools import partial

import numpy as np
import pandas as pd

from stepformula.data.chunked import column_types, sketches
from stepformula.data.chunked.chunk_summary import ChunkSummary, Plan, worth_reducing
from stepformula.data.memory import intake
from stepformula.data.memory.read_rows import Reading
from stepformula.data.reduction.reduce_rows import reduce_rows
from stepformula.errors import InputError, quote_items
from stepformula.formula.evaluate import expressions
from stepformula.formula.evaluate.evaluation import Evaluation
from stepformula.formula.evaluate.transform_calls import fit_transform
from stepformula.formula.values.levels import FactorValues
from stepformula.formula.values.table_columns import column_labels

_SAMPLE = 300  # rows on which an expression is tried in pieces
_SCRAMBLER = np.uint64(0x9E3779B97F4A7C15)  # odd, so that to multiply by it loses nothing


def read_chunk(plan: Plan, chunk: pd.DataFrame, where: str) -> ChunkSummary:
    """`where` names the chunk in errors."""
    if not len(chunk):
        return ChunkSummary()
    try:
        return _read(plan, chunk)
    except InputError as error:
        raise InputError(f"{error} (Found in {where}.)") from error.__cause__


def needed_columns(plan: Plan, chunk: pd.DataFrame) -> pd.DataFrame:
    """The columns of a chunk that the plan uses, all of which it must have."""
    labels = column_labels(chunk.columns)
    if lacking := [name for name in plan.columns if name not in labels]:
        raise InputError(f"data: a chunk lacks {quote_items(lacking)}. Give all the same columns.")
    return intake.select_columns(chunk, plan.columns)


def _read(plan: Plan, chunk: pd.DataFrame) -> ChunkSummary:
    formula, chunk = plan.formula, needed_columns(plan, chunk)
    columns = intake.columns_by_name(chunk)
    part = ChunkSummary(types=column_types.count_column_types(columns))
    if plan.model is not None or any(
        formula.variables[v].stateful for v in formula.needed_variables
    ):
        part.fingerprint = fingerprint(columns, len(chunk))
    chunk = column_types.cast_columns(chunk, plan.casts)
    reading = Reading(formula, chunk, chunk, plan.weights, plan.counts)
    evaluation = reading.evaluation
    # A column that is missing throughout has no type, and an expression might fail on it.
    if evaluation.keep.any():
        _evaluate(plan, reading, part)
    part.tally = evaluation.count_rows()
    if part.sketches:
        return part
    _check_rowwise(plan, evaluation, part)
    if not part.used:
        return part
    if plan.model is None:
        _check_response(plan, evaluation)
        rows, part.found = reading.finish()
    else:
        rows, found = reading.finish(partial(part.response.read, plan.model, plan.classes))
        part.response.uninformative = part.used - len(rows)
        if not len(rows):
            return part
        part.found = found
        part.response.sample(rows)
    if worth_reducing(plan, part.found):
        part.references = {
            v: int(np.bincount(rows.used(rows.values[v])).argmax()) for v in part.found.levels
        }
        part.reduction = reduce_rows(part.design(formula), rows, plan.engine)
    return part


def _evaluate(plan: Plan, reading: Reading, part: ChunkSummary) -> None:
    """Evaluate the variables, or sketch what their transforms must learn from all chunks."""
    evaluation = reading.evaluation
    part.knowledge = {number: dict(learned) for number, learned in plan.knowledge.items()}
    while not part.sketches and (unfitted := evaluation.evaluate_pending(part.knowledge)):
        for number, call in unfitted.items():
            counts, args = call.training_data(evaluation.keep, reading.counts)
            part.settings[number, call.number] = (*args[1:], *call.kwargs.values())
            if sketches.is_fully_specified(call):
                learned = fit_transform(call.variable, call.number, counts, args, call.kwargs)
                part.knowledge.setdefault(number, {})[call.number] = learned
            else:
                sketch = sketches.sketch_column(call, evaluation.keep, reading.counts)
                part.sketches[number, call.number] = sketch


def fingerprint(columns: dict[str, pd.Series], rows: int) -> int:
    """A sum of the rows' hashes, so that neither their order nor the size of the chunks counts."""
    hashes = np.zeros(rows, np.uint64)
    for name in sorted(columns):
        series = columns[name]
        if pd.api.types.is_numeric_dtype(series) and series.dtype.kind != "c":
            bits = series.to_numpy(dtype=float, na_value=np.nan)
            gaps = np.isnan(bits)  # which may have many patterns of bits
            bits = (np.where(gaps, np.nan, bits) if gaps.any() else bits).view(np.uint64)
        else:
            try:
                codes, names = pd.factorize(series)
            except (TypeError, NotImplementedError):  # lists, which an expression may take apart
                codes, names = pd.factorize(series.map(str))
            spelled = np.array([*map(str, names.tolist())], dtype=object)
            bits = np.append(pd.util.hash_array(spelled), np.array(np.nan).view(np.uint64))[codes]
        hashes ^= bits
        hashes ^= hashes >> np.uint64(32)
        hashes *= _SCRAMBLER
    return int(pd.util.hash_array(hashes).sum())


def _check_response(plan: Plan, evaluation: Evaluation) -> None:
    """One chunk cannot tell that a text response is constant, only that it is text."""
    values = evaluation.values[plan.formula.response]
    if isinstance(values, FactorValues):
        names = values.drop_unused_levels(np.flatnonzero(evaluation.keep)).levels.names
        if len(names) == 1 and not isinstance(names[0], bool):
            raise InputError(
                f"The response {plan.formula.variables[plan.formula.response].label!r} is text or "
                f"categorical, with values such as {names[0]!r}. Convert it with pd.to_numeric."
            )


def _check_rowwise(plan: Plan, evaluation: Evaluation, part: ChunkSummary) -> None:
    """Refuse an expression whose values would change with the bounds of the chunks."""
    for v in plan.formula.needed_variables:
        variable = plan.formula.variables[v]
        if variable.source is None or v not in evaluation.values:
            continue
        try:
            entangled = _entangled(plan, v, evaluation, part)
        except InputError:
            entangled = True
        if entangled:
            raise InputError(
                f"{variable.label!r} is not computed from each row alone, so it would change with "
                "the bounds of the chunks. Use center(), standardize() or fixed numbers, or make "
                "it a column beforehand."
            )


def _entangled(plan: Plan, number: int, evaluation: Evaluation, part: ChunkSummary) -> bool:
    variable, learned = plan.formula.variables[number], part.knowledge.get(number, {})
    columns = {name: evaluation.columns[name] for name in variable.columns}
    if not columns:
        return True
    kept = np.flatnonzero(evaluation.keep)
    if len(kept):
        spread = kept[:: len(kept) // _SAMPLE + 1]
        sample = {name: series.iloc[spread] for name, series in columns.items()}
        if expressions.depends_on_other_rows(variable, sample, learned):
            return True
    # Two more trials against the chunk's own values: a row taken twice, which shows up sums and
    # lags in the smallest chunk, and a gap taken alone, which shows up x.fillna(x.mean()).
    gaps = expressions.find_missing_inputs(variable, columns, len(evaluation.keep))
    trials, whole = [kept[-1:].repeat(2), kept[gaps[kept]][-1:]], evaluation.values[number]
    return any(
        expressions.differs_when_evaluated_alone(variable, columns, learned, whole, rows, 1e-6)
        for rows in trials
        if len(rows)
    )
