"""The functions of `new_rows`, `linear_predictor` and `intervals` that other folders use."""

from stepformula.models.prediction.intervals import linked_intervals, mean_intervals, refuse_weights
from stepformula.models.prediction.linear_predictor import (
    Predicted,
    column_batches,
    on_rows,
    predicted,
    prediction_index,
)
from stepformula.models.prediction.new_rows import (
    UnseenRows,
    check_rowwise,
    read_terms,
    rows_to_predict,
    undetermined_rows,
    unseen_rows,
    warn_of_undetermined,
)

__all__ = [
    "Predicted",
    "UnseenRows",
    "check_rowwise",
    "column_batches",
    "linked_intervals",
    "mean_intervals",
    "on_rows",
    "predicted",
    "prediction_index",
    "read_terms",
    "refuse_weights",
    "rows_to_predict",
    "undetermined_rows",
    "unseen_rows",
    "warn_of_undetermined",
]
