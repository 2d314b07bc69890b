"""A fit's own columns, as patsy codes them, made a sample of their own."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from stepformula.core.arrays import Ints
from stepformula.core.engine import Engine
from stepformula.models.fits.model_fit import ModelFit


class CodedModel:
    """Its columns are [1 | the fit's columns other than the intercept]."""

    def __init__(self, fit: ModelFit) -> None:
        whole, design = fit.sample, fit.sample.design
        subterms = [subterm for subterm in fit.subterms if subterm.term is not None]
        pieces = [(), *(subterm.product for subterm in subterms)]
        places: dict[Any, list[int]] = {}
        end = 1
        for subterm in subterms:
            start, end = end, end + len(subterm.names)
            places.setdefault(subterm.term, []).extend(range(start, end))
        self.columns = {term: np.array(at, dtype=np.intp) for term, at in places.items()}
        self.width = end

        positions, reduction = design.column_positions(pieces), whole.reduction
        if positions is None:
            reduction = reduction.recode_with_zeros(design.recoding_matrix(pieces))
        else:
            reduction = reduction.select_columns(np.append(positions, -1))
        self.sample = replace(whole, reduction=reduction, tolerance=None, pieces=pieces)
        self._model = fit.model

    def engine(self, terms: Iterable[int]) -> Engine:
        """A new engine, at the model of these terms."""
        engine = self._model.engine(self.sample)
        engine.add(np.concatenate([np.empty(0, np.intp), *(self.columns[t] for t in terms)]))
        return engine

    def independent(self) -> Ints:
        """The fit's columns that are not aliased with earlier ones, by their place in `params`."""
        basis = np.sort(self.sample.least_squares_engine(np.arange(1, self.width)).basis).astype(
            np.intp
        )
        return np.append(0, basis) if self.sample.design.formula.intercept else basis - 1
