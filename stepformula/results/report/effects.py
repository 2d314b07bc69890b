"""The effects that a report lists for a term, and the contrasts that estimate them.

An effect is defined by the model's linear predictor eta, and not by any coding of its columns:

    term       an effect for each            and the effect is
    x                                        the change in eta for one unit of x
    a          level q                       eta at q less eta at the reference level p
    x:a        level q but the reference     the slope of x at q less that at p
    a:b        pair of such levels q and v   the effect of q at v less its effect at b's reference

Every other factor is held at its reference level, and every other numeric column at 0. These are
the coefficients under treatment contrasts, whichever contrasts the formula has. If the model lacks
a margin, as with x:a but no x, the effect is the slope *within* each level, as it is in patsy.

Each effect is a linear combination of a fit's coefficients. `TermEffects.contrasts` gives it for
any fit, so the same effects serve for the selected model, a model of one term, or an average.
"""

import itertools
from dataclasses import dataclass
from typing import NamedTuple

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
        For each variable of the term, each effect's level if it is a factor. For a numeric
        one it is 0 for the slope, and 1 for the indicator of its missing values.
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
    def has_numeric_variable(self) -> bool:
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
        """Return how much each effect changes each column of one product: (n_effects, width).

        The change in a product is the product of the changes in its variables. Take the effect of
        x:a at level q, and a's contrast matrix C. The columns of x:a change by 1 * (C[q] - C[p]).
        Those of x alone do not differ between levels, and those of a alone have no slope.
        """
        design = self.design
        variables = {variable for variable, _ in product}
        own_numeric = self.positions.keys() - design.codings.keys()
        has_same_numeric_variables = variables - design.codings.keys() == own_numeric
        if self.is_curve or not has_same_numeric_variables:
            return np.zeros((len(self), design.width_of(product)))

        changes = np.ones((len(self), 1))
        for absent_factor in self.positions.keys() - variables:
            changes[self.is_difference[absent_factor]] = 0.0
        for variable, contrast in product:
            changes = _multiply_columns(changes, self._changes_in(variable, contrast))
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


def _multiply_columns(fast: Floats, slow: Floats) -> Floats:
    """Return each column of one matrix times each of another, the first changing fastest."""
    products = slow[:, :, None] * fast[:, None, :]
    return products.reshape(len(fast), -1)


def list_effects(design: Design, model_terms: list[int]) -> dict[int, TermEffects]:
    """Return the effects of each term of a model."""
    subterms_by_term: dict[int | None, list[Subterm]] = {}
    for subterm in design.subterms(model_terms):
        subterms_by_term.setdefault(subterm.term, []).append(subterm)
    variable_sets = [set(design.formula.terms[term]) for term in model_terms]

    effects = {}
    for term, variables in zip(model_terms, variable_sets):
        numeric = variables - design.codings.keys()
        n_columns = [design.widths[each] - (each in design.fills) for each in numeric]
        stratifying = _find_stratifying_factors(design, variables)
        if max(n_columns, default=1) > 1:
            effects[term] = TermEffects(design, term, {}, {}, is_curve=True)
        elif not numeric and stratifying and stratifying < variables:
            # The strata take the place of their factor's main effect, which patsy does not know.
            others = variables - stratifying
            compared = variables if others in variable_sets else others
            effects[term] = _effects_of_groups(design, term, [_EffectGroup(variables, compared)])
        elif numeric or any(other < variables for other in variable_sets):
            groups = [
                _EffectGroup.of_subterm(design, subterm) for subterm in subterms_by_term[term]
            ]
            effects[term] = _effects_of_groups(design, term, groups)
        else:
            effects[term] = _effects_of_cells(design, term)
    return effects


def _find_stratifying_factors(design: Design, variables: set[int]) -> set[int]:
    """Return those of these variables whose column also gives a Cox model's strata."""
    all_variables = design.formula.variables
    strata_columns = {all_variables[stratum].columns for stratum in design.formula.strata}
    return {variable for variable in variables if all_variables[variable].columns in strata_columns}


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


class _EffectGroup(NamedTuple):
    """One group of a term's effects.

    Attributes
    ----------
    variables
        The variables that vary among them. The term's other factors are at their reference levels.
    compared
        The factors whose levels are compared with the reference. The effects are within each level
        of the others.
    """

    variables: set[int]
    compared: set[int]

    @classmethod
    def of_subterm(cls, design: Design, subterm: Subterm) -> "_EffectGroup":
        """Return the effects that a subterm's columns would have under treatment contrasts."""
        compared = {
            variable
            for variable, contrast in subterm.product
            if contrast is not None and contrast is design.codings[variable].reduced
        }
        return cls({variable for variable, _ in subterm.product}, compared)

    def list_positions(self, design: Design, variable: int) -> list[int]:
        """Return those of a factor's levels, or a numeric variable's columns, with effects."""
        factor = design.codings.get(variable)
        if factor is None:
            return list(range(design.widths[variable]))
        if variable not in self.variables:
            return [factor.reference_position]
        positions = list(range(len(factor.levels)))
        if variable in self.compared:
            positions.remove(factor.reference_position)
        return positions


def _effects_of_groups(design: Design, term: int, groups: list[_EffectGroup]) -> TermEffects:
    """Return a term's effects, with one for each combination of levels in each of its groups."""
    variables = design.formula.terms[term]
    positions: list[tuple[int, ...]] = []
    is_difference: list[list[bool]] = []
    for group in groups:
        choices = [group.list_positions(design, variable) for variable in variables]
        combinations = list(itertools.product(*choices))
        positions += combinations
        is_difference += [[each in group.compared for each in variables]] * len(combinations)
    return TermEffects(
        design,
        term,
        positions=dict(zip(variables, np.transpose(positions))),
        is_difference=dict(zip(variables, np.transpose(is_difference))),
    )
