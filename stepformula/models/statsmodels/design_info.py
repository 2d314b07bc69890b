"""A selected model's terms as patsy's `DesignInfo`, which is how statsmodels knows a formula.

statsmodels needs it for anything that goes by term, such as `anova_lm`. It is built from our
`Design`, which records how each variable was coded, and never by parsing. So it holds for every
formula that a search accepts. If statsmodels is set to use formulaic, it asks for the same things
by formulaic's names, so these classes have both.

In patsy's language a *factor* is any variable of a formula, whether numeric or categorical.
"""

from collections import OrderedDict
from types import SimpleNamespace
from typing import Any, Self

import numpy as np
import pandas as pd
import patsy

from stepformula.data.memory.new_data import as_new_frame, evaluate_new_data
from stepformula.formula.design.design import Design, Subterm
from stepformula.models.fits.model_fit import ModelFit


class _Factor:
    """A variable under patsy's factor protocol, with the fitted levels, centres and knots."""

    origin = None  # the protocol's position in the text of a formula

    def __init__(self, design: Design, variable: int) -> None:
        self._design = design
        self._variable = variable
        self.code = design.formula.variables[variable].code

    def name(self) -> str:
        """Return the variable as it is written in a patsy formula."""
        return self.code

    def __repr__(self) -> str:
        return f"Factor({self.code!r})"

    def info(self) -> patsy.FactorInfo:
        """Return patsy's description of the variable: its levels, or its number of columns."""
        coding = self._design.codings.get(self._variable)
        if coding is not None:
            return patsy.FactorInfo(self, "categorical", state={}, categories=coding.levels)
        n_columns = int(self._design.widths[self._variable])
        return patsy.FactorInfo(self, "numerical", state={}, num_columns=n_columns)

    def eval(self, state: object, data: Any) -> pd.Series | pd.DataFrame:
        """Return the variable's values in new data, as a categorical Series or a table of numbers.

        An incomplete row has missing values. patsy's `state` is unused, since the design has it.
        """
        design = self._design
        frame = as_new_frame(data, "predict")
        rows = evaluate_new_data(design, frame, [self._variable], "predict", offsets=False)

        coding = design.codings.get(self._variable)  # None for a numeric variable
        if coding is None:
            values = np.full((len(frame), design.widths[self._variable]), np.nan)
        else:
            values = np.full((len(frame), 1), -1)  # pandas' code for a missing level
        if len(rows):
            complete = rows.select_used(np.arange(len(frame)))
            values[complete] = rows.select_used(rows.values[self._variable]).reshape(len(rows), -1)

        if coding is None:
            return pd.DataFrame(values, index=frame.index)
        levels = pd.Index(coding.levels, dtype=object, tupleize_cols=False)
        return pd.Series(pd.Categorical.from_codes(values[:, 0], levels), index=frame.index)


class _Term(patsy.Term):
    """patsy's term, which also prints as formulaic's does and equals formulaic's intercept."""

    __hash__ = patsy.Term.__hash__

    def __eq__(self, other: object) -> bool:
        if type(other).__module__.startswith("formulaic."):
            return not self.factors and str(other) == "1"
        return bool(super().__eq__(other))

    def __str__(self) -> str:
        return str(self.name())


class Specification(patsy.DesignInfo):
    """A fit's terms and columns, which a statsmodels model holds as `data.model_spec`.

    Attributes
    ----------
    fit
        The fit that is described.
    result
        The `StepResults` of that fit, which sets this attribute. A pickle stores only the result,
        and rebuilds the rest from it. Its class is in a higher layer, and so cannot be named here.
    """

    def __init__(self, fit: ModelFit) -> None:
        self.fit = fit
        self.result: Any = None
        design = fit.sample.design
        self._factors = {
            variable: _Factor(design, variable)
            for variable in design.formula.variables_of(fit.terms)
        }

        # Skip the intercept if baseline hazards or cutpoints take its place.
        first = 1 if fit.model.absorbs_intercept else 0
        term_codings: OrderedDict[_Term, list[patsy.SubtermInfo]] = OrderedDict()
        for subterm in fit.subterms[first:]:
            variables = () if subterm.term is None else design.formula.terms[subterm.term]
            term = _Term([self._factors[variable] for variable in variables])
            term_codings.setdefault(term, []).append(self._subterm_info(design, subterm))

        factor_infos = {factor: factor.info() for factor in self._factors.values()}
        # patsy refuses a term x of several columns if one is named x, as beside x[missing]. So the
        # columns get their real names only after its checks.
        names = fit.column_names[first:]
        super().__init__([f"{name} " for name in names], factor_infos, term_codings)
        self.column_name_indexes = OrderedDict((name, j) for j, name in enumerate(names))

    def _subterm_info(self, design: Design, subterm: Subterm) -> patsy.SubtermInfo:
        """Return patsy's description of a subterm: those of a term's columns with one coding."""
        contrasts = {}
        for variable, matrix in subterm.product:
            if matrix is None:  # a numeric variable
                continue
            coding = design.codings[variable]
            suffixes = coding.reduced_suffixes if matrix is coding.reduced else coding.full_suffixes
            contrasts[self._factors[variable]] = patsy.ContrastMatrix(matrix.copy(), list(suffixes))
        factors = [self._factors[variable] for variable, _ in subterm.product]
        return patsy.SubtermInfo(factors, contrasts, len(subterm.names))

    def __reduce__(self) -> tuple[object, ...]:
        return _specification_of, (self.result,)

    # What statsmodels asks of formulaic's ModelSpec.

    structure = ()

    @property
    def model_spec(self) -> Self:
        """This object, which is its own specification."""
        return self

    @property
    def formula(self) -> str:
        """The right-hand side of the formula."""
        return str(self.describe())

    def get_slice(self, term: patsy.Term | str) -> slice:
        """Return the columns of a term."""
        return self.slice(term)

    @property
    def encoder_state(self) -> dict[_Factor, tuple[str, dict[str, object]]]:
        """Each variable's type and levels."""
        return {
            factor: (info.type, {"categories": info.categories})
            for factor, info in self.factor_infos.items()
        }

    @property
    def factor_contrasts(self) -> dict[_Factor, SimpleNamespace]:
        """Each categorical variable's coding in the first term that has it."""
        subterms = [subterm for group in self.term_codings.values() for subterm in group]
        return {
            factor: SimpleNamespace(get_coding_matrix=lambda reduced_rank, c=contrast: c.matrix)
            for subterm in reversed(subterms)
            for factor, contrast in subterm.contrast_matrices.items()
        }


def _specification_of(result: Any) -> Specification:
    """Return the specification of a `StepResults`, when a statsmodels result is unpickled."""
    return result.to_statsmodels().model.data.model_spec
