"""The effects that a report lists for a term, and the contrasts that estimate them.

An effect is defined by the model's linear predictor eta, and not by any coding of its columns:

    term       an effect for each            and the effect is
    x                                        the change in eta for one unit of x
    a          level q                       eta at q less eta at the reference level p
    x:a        level q but the reference     the slope of x at q less that at p
    a:b        pair of such levels q and v   the effect of q at v less its effect at b's reference

Every other factor is held at its reference level, and every other number at 0. These are the
coefficients under treatment contrasts, whichever contrasts the formula has. If the model lacks a
margin, as with x:a but no x, the effect is the slope *within* each level, as it is in patsy.

Each effect is a linear combination of a fit's coefficients. `TermEffects.contrasts` gives it for
any fit, so the same effects serve for the selected model, a model of one term, or an average.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from stepformula.core.arrays import Bools, Floats, Ints
from stepformula.formula.design.design import Design, Subterm, VariableProduct
from stepformula.formula.values.missing_indicators import MISSING_LABEL
from stepformula.results.report.names import level_text


@dataclass
class TermEffects:
    """The effects of one term.

    Attributes
    ----------
    design, term
        The design, and the index of the term in its formula.
    positions
        For each variable of the term, each effect's level if it is a factor. For a number it is 0
        for the slope, and 1 for the indicator of its missing values.
    is_difference
        For each variable, whether each effect compares its level with the reference level.
    reference
        The position of the effect that is subtracted from all, if the term has a reference line.
    is_curve
        Whether a variable has several columns, as a spline does. The term then has one line, which
        has no estimate, and `positions` is empty.
    """

    design: Design
    term: int
    positions: dict[int, Ints]
    is_difference: dict[int, Bools]
    reference: int | None = None
    is_curve: bool = False

    def __len__(self) -> int:
        return 1 if self.is_curve else len(next(iter(self.positions.values())))

    @property
    def has_numbers(self) -> bool:
        """Whether any variable of the term is numeric."""
        return any(variable not in self.design.codings for variable in self.positions)

    def level_names(self) -> list[str]:
        """Return each effect's levels as text, joined by colons. A plain slope has none."""
        by_effect: list[list[str]] = [[] for _ in range(len(self))]
        for variable, positions in self.positions.items():
            coding = self.design.codings.get(variable)
            for names, position in zip(by_effect, positions.tolist()):
                if coding is not None:
                    names.append(level_text(coding.levels[position]))
                elif position:
                    names.append(MISSING_LABEL)
        return [":".join(names) for names in by_effect]

    def contrasts(self, products: list[VariableProduct]) -> Floats:
        """Return the matrix, (n_effects, n_columns), that maps coefficients to these effects.

        `products` are the groups of a fit's columns, each as the variables that it multiplies.
        """
        blocks = [self._contrasts_of(product) for product in products]
        matrix = np.hstack([np.empty((len(self), 0)), *blocks])
        return matrix if self.reference is None else matrix - matrix[self.reference]

    def _contrasts_of(self, product: VariableProduct) -> Floats:
        """Return how much each effect changes each of the columns of one product."""
        design = self.design
        variables = {variable for variable, _ in product}
        # A slope is 0 in columns without its number, and columns with another number are 0.
        numbers_differ = (variables ^ self.positions.keys()) - design.codings.keys()
        if self.is_curve or numbers_differ:
            return np.zeros((len(self), design.width_of(product)))

        # Columns without a factor do not differ between its levels.
        changes = np.ones((len(self), 1))
        for variable in self.positions.keys() - variables:
            changes[self.is_difference[variable]] = 0.0
        for variable, contrast in product:  # the first variable's columns change fastest
            values = self._changes_in(variable, contrast)
            changes = (values[:, :, None] * changes[:, None, :]).reshape(len(self), -1)
        return changes

    def _changes_in(self, variable: int, contrast: Floats | None) -> Floats:
        """Return, for each effect, the change in one variable's columns, or their fixed value."""
        if contrast is None:
            return np.eye(self.design.widths[variable])[self.positions[variable]]
        at_reference = contrast[[self.design.codings[variable].reference_position]]
        if variable not in self.positions:
            return at_reference
        is_difference = self.is_difference[variable][:, None]
        return contrast[self.positions[variable]] - is_difference * at_reference


def list_effects(design: Design, model_terms: list[int]) -> dict[int, TermEffects]:
    """Return the effects of each term of a model."""
    subterms_by_term: dict[int | None, list[Subterm]] = {}
    for subterm in design.subterms(model_terms):
        subterms_by_term.setdefault(subterm.term, []).append(subterm)
    variable_sets = [set(design.formula.terms[term]) for term in model_terms]

    effects = {}
    for term, variables in zip(model_terms, variable_sets):
        numbers = variables - design.codings.keys()
        if any(design.widths[number] - (number in design.fills) > 1 for number in numbers):
            effects[term] = TermEffects(design, term, {}, {}, is_curve=True)
        elif numbers or any(other < variables for other in variable_sets):
            effects[term] = _effects_of_subterms(design, term, subterms_by_term[term])
        else:
            effects[term] = _effects_of_cells(design, term)
    return effects


def _effects_of_cells(design: Design, term: int) -> TermEffects:
    """Return each level of a factor against the reference, or each cell of several factors."""
    factors = design.formula.terms[term]
    codings = [design.codings[factor] for factor in factors]
    cells = list(itertools.product(*(range(len(coding.levels)) for coding in codings)))
    return TermEffects(
        design,
        term,
        positions=dict(zip(factors, np.transpose(cells))),
        is_difference={factor: np.zeros(len(cells), bool) for factor in factors},
        reference=cells.index(tuple(coding.reference_position for coding in codings)),
    )


def _effects_of_subterms(design: Design, term: int, subterms: list[Subterm]) -> TermEffects:
    """Return an effect for each column that a term would have under treatment contrasts."""
    variables = design.formula.terms[term]
    positions: list[tuple[int, ...]] = []
    is_difference: list[list[bool]] = []
    for subterm in subterms:
        contrasts = dict(subterm.product)
        choices = [_list_positions(design, variable, contrasts) for variable in variables]
        combinations = list(itertools.product(*choices))
        positions += combinations
        differences = [_is_reduced(design, variable, contrasts) for variable in variables]
        is_difference += [differences] * len(combinations)
    return TermEffects(
        design,
        term,
        positions=dict(zip(variables, np.transpose(positions))),
        is_difference=dict(zip(variables, np.transpose(is_difference))),
    )


def _is_reduced(design: Design, variable: int, contrasts: dict[int, Floats | None]) -> bool:
    """Return whether a subterm with these contrasts codes a factor without its reference level."""
    coding = design.codings.get(variable)
    return coding is not None and contrasts.get(variable) is coding.reduced


def _list_positions(
    design: Design, variable: int, contrasts: dict[int, Floats | None]
) -> list[int]:
    """Return the levels, or the columns, of a variable that have effects in one subterm."""
    coding = design.codings.get(variable)
    if coding is None:
        return list(range(design.widths[variable]))
    if variable not in contrasts:
        return [coding.reference_position]
    positions = list(range(len(coding.levels)))
    if _is_reduced(design, variable, contrasts):
        positions.remove(coding.reference_position)
    return positions
