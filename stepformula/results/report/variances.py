"""A mixed model's variances in a report: the lines below its effects, and a note on them."""

from collections.abc import Iterator

import numpy as np

from stepformula.formula.parse.random_terms import RandomTerm
from stepformula.models.fits.mixed_fit import MixedFit
from stepformula.models.fits.model_fit import ModelFit
from stepformula.results.report.layout import VarianceLine
from stepformula.results.report.names import Names


def name_grouping(term: RandomTerm, names: Names) -> str:
    """Return what a report calls the groups of a random term."""
    return ":".join(map(names.of_grouping_variable, term.grouping))


def list_variances(fit: ModelFit, names: Names) -> list[VarianceLine]:
    """Return a line for each variance and correlation of a fit, or none if it is not mixed."""
    if not fit.model.has_random_terms:
        return []
    assert isinstance(fit, MixedFit)
    lines = []
    for term, fitted in zip(fit.random.terms, fit.random.fitted):
        grouping = name_grouping(term, names)
        n_groups = fitted.levels.shape[1]
        effects = list(_name_effects(fit, term, names))
        for effect, variance in zip(effects, fitted.covariance.diagonal().tolist()):
            lines.append(VarianceLine(f"{grouping}: {effect}", variance, n_groups))
        for later, earlier in zip(*np.tril_indices(len(effects), k=-1)):
            name = f"{grouping}: {effects[earlier]} with {effects[later]}"
            correlation = float(fitted.correlations[later, earlier])
            lines.append(VarianceLine(name, correlation, is_correlation=True))
    if fit.residual_variance is not None:
        lines.append(VarianceLine("residual", fit.residual_variance))
    return lines


def _name_effects(fit: MixedFit, term: RandomTerm, names: Names) -> Iterator[str]:
    """Yield a name for each column of a random term, with its variables' labels in it."""
    design = fit.sample.design
    for subterm in design.random_subterms(term):
        for column_name in subterm.names:
            # The name has each variable's code in turn, each followed by any level in brackets.
            name = ""
            unread = column_name
            for position, (variable, _) in enumerate(subterm.product):
                separator = ":" if position else ""
                code = design.formula.variables[variable].code
                level, _, unread = unread.partition(separator + code)
                name += _plain_level(level) + separator + names.of_variable(variable)
            yield name + _plain_level(unread) if subterm.product else "intercept"


def _plain_level(suffix: str) -> str:
    """Return patsy's suffix for a level without its mark of treatment coding: [a] for [T.a]."""
    return suffix.replace("[T.", "[", 1)
