"""All that is needed to read one chunk by itself, in one *pass* (a reading of all the chunks)."""

from dataclasses import dataclass, field
from typing import Any, Literal, TypeAlias

import pandas as pd

from stepformula.formula.evaluate.evaluation import TransformState
from stepformula.formula.formula import Formula
from stepformula.formula.variables import Variable

# What a column is converted to in every chunk.
TargetType: TypeAlias = Literal["text", "float"] | pd.CategoricalDtype
# A kind of model that is fitted by iteration: a `ResponseReader` that also has a `title` and a
# `likelihood` method. Its class cannot be named here, because `models/` imports `data/`.
IterativeModel: TypeAlias = Any


@dataclass(frozen=True)
class ReadSettings:
    """How to read each chunk in one pass. The settings are pickled, to be sent to Dask's workers.

    The attributes up to `model` come from the user's call. The rest record what earlier passes
    showed about the data.

    Attributes
    ----------
    formula
        The parsed formula.
    columns
        The names of the columns that the formula, the weights and the subset use.
    weights_column, counts_column
        The names of the columns of `weights` and of `freq_weights`, or None.
    engine
        The option `engine`, which chooses between cross-products and a QR decomposition.
    subset
        The condition of `subset=`, with its text as its label, or None to use all rows.
    model
        The kind of model if it is fitted by iteration, or None for least squares.
    transform_states
        The transforms, such as ``center(x)``, that have been fitted to all chunks.
    casts
        By column, the type to convert it to, for the columns that some chunks misread.
    response_classes
        The classes of a factor response in all chunks, or None until those are known.
    skips_suspect_text
        Whether to skip the costly cross-products if a text column of many levels looks like a
        mistake, such as an identifier. It is turned off once all chunks show a true factor.
    """

    formula: Formula
    columns: list[str]
    weights_column: str | None
    counts_column: str | None
    engine: str
    subset: Variable | None
    model: IterativeModel
    transform_states: TransformState = field(default_factory=dict)
    casts: dict[str, TargetType] = field(default_factory=dict)
    response_classes: list[Any] | None = None
    skips_suspect_text: bool = True
