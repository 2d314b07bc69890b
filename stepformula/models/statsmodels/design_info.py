"""A chosen model as patsy's DesignInfo, which is how statsmodels knows a formula's terms.

It is built from the design and never by parsing, so it holds for every formula that a search
accepts. Where statsmodels is set to use formulaic, it asks the same things under formulaic's
names, and these classes answer to both.
"""

from collections import OrderedDict
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
import patsy

from stepformula.data.memory.new_data import as_new_frame, read_new
from stepformula.formula.design.design import Design, Subterm
from stepformula.models.fits.model_fit import ModelFit


class _Factor:
    """patsy's factor protocol, evaluated under the fitted levels, centres and knots."""

    origin = None

    def __init__(self, design: Design, variable: int) -> None:
        self._design, self._variable = design, variable
        self.code = design.formula.variables[variable].code

    def name(self) -> str:
        return self.code

    def __repr__(self) -> str:
        return f"Factor({self.code!r})"

    def info(self) -> patsy.FactorInfo:
        coding = self._design.codings.get(self._variable)
        if coding is not None:
            return patsy.FactorInfo(self, "categorical", {}, categories=coding.levels)
        width = int(self._design.widths[self._variable])
        return patsy.FactorInfo(self, "numerical", {}, num_columns=width)

    def eval(self, state: Any, data: Any) -> pd.Series | pd.DataFrame:
        design, variable, frame = self._design, self._variable, as_new_frame(data, "predict")
        rows = read_new(design, frame, [variable], "predict", offsets=False)
        complete, coding = rows.used(np.arange(len(frame))), design.codings.get(variable)
        shape = len(frame), design.widths[variable] if coding is None else 1
        values = np.full(shape, np.nan if coding is None else -1)
        if len(rows):
            values[complete] = rows.used(rows.values[variable]).reshape(len(rows), -1)
        if coding is None:
            return pd.DataFrame(values, frame.index)
        levels = pd.Index(coding.levels, dtype=object, tupleize_cols=False)
        return pd.Series(pd.Categorical.from_codes(values[:, 0], levels), frame.index)


class _Term(patsy.Term):
    __hash__ = patsy.Term.__hash__

    def __eq__(self, other: object) -> bool:
        if type(other).__module__.startswith("formulaic."):
            return not self.factors and str(other) == "1"
        return bool(super().__eq__(other))

    def __str__(self) -> str:
        return str(self.name())


class Specification(patsy.DesignInfo):
    """A fit's terms and columns. It is pickled as the result that it belongs to."""

    def __init__(self, fit: ModelFit) -> None:
        self.fit, design = fit, fit.sample.design
        self.result: Any = None
        self._factors = {v: _Factor(design, v) for v in design.formula.variables_of(fit.terms)}
        codings: OrderedDict[_Term, list[patsy.SubtermInfo]] = OrderedDict()
        first = int(fit.model.absorbs_intercept)
        for subterm in fit.subterms[first:]:
            variables = () if subterm.term is None else design.formula.terms[subterm.term]
            term = _Term([self._factors[v] for v in variables])
            codings.setdefault(term, []).append(self._coded(design, subterm))
        infos = {factor: factor.info() for factor in self._factors.values()}
        super().__init__(fit.names[first:], infos, codings)

    def _coded(self, design: Design, subterm: Subterm) -> patsy.SubtermInfo:
        contrasts = {}
        for v, matrix in subterm.product:
            if matrix is not None:
                coding = design.codings[v]
                names = (
                    coding.reduced_suffixes if matrix is coding.reduced else coding.full_suffixes
                )
                contrasts[self._factors[v]] = patsy.ContrastMatrix(matrix.copy(), list(names))
        factors = [self._factors[v] for v, _ in subterm.product]
        return patsy.SubtermInfo(factors, contrasts, len(subterm.names))

    def __reduce__(self) -> tuple[Any, ...]:
        return _specification_of, (self.result,)

    # What statsmodels asks of formulaic's ModelSpec.

    structure = ()

    @property
    def model_spec(self) -> "Specification":
        return self

    @property
    def formula(self) -> str:
        return str(self.describe())

    def get_slice(self, term: Any) -> Any:
        return self.slice(term)

    @property
    def encoder_state(self) -> dict[_Factor, Any]:
        infos = self.factor_infos.items()
        return {factor: (info.type, {"categories": info.categories}) for factor, info in infos}

    @property
    def factor_contrasts(self) -> dict[_Factor, Any]:
        """Each factor's coding in the first term that has it."""
        subterms = [subterm for group in self.term_codings.values() for subterm in group]
        return {
            factor: SimpleNamespace(get_coding_matrix=lambda reduced_rank, c=contrast: c.matrix)
            for subterm in reversed(subterms)
            for factor, contrast in subterm.contrast_matrices.items()
        }


def _specification_of(result: Any) -> Specification:
    return result.to_statsmodels().model.data.model_spec
