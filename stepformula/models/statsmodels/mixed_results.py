"""A linear mixed fit as the result of statsmodels' MixedLM, without fitting it again.

MixedLM has one set of independent groups. Within a group it takes one random term with any
correlations, and further terms of one column each, which it calls variance components. Our clusters
serve as its groups if every grouping is nested in them. Otherwise all rows form one group.
"""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from statsmodels.regression import mixed_linear_model as mixed

from stepformula.core.arrays import Floats, Ints
from stepformula.core.mixed.random_design import find_whitener
from stepformula.data.groupings import code_groups, is_nested
from stepformula.data.rows import Rows
from stepformula.errors import UnavailableError
from stepformula.formula.writing import write_random_term
from stepformula.models.mixed.fitters import random_columns
from stepformula.models.statsmodels.build_steps import (
    attach_formula,
    make_endog_and_exog,
    repeat_by_frequency,
)
from stepformula.models.statsmodels.result_mixins import FormulaMixin

if TYPE_CHECKING:
    from stepformula.models.fits.mixed_fit import LinearMixedFit

_MAX_COMPONENT_CELLS = 10_000_000  # MixedLM holds a variance component as dense indicator columns
# MixedLM inverts the covariances. So a singular one gets this share of the residual variance added
# in every direction, provided that MixedLM's deviance is then ours to within the tolerance.
_VARIANCE_FLOOR = 1e-9
_DEVIANCE_TOLERANCE = 1e-3


class MixedLMResults(FormulaMixin, mixed.MixedLMResults):
    """statsmodels' results of a linear mixed model, for a selected model."""

    def _read_hypotheses(self, hypotheses: Any) -> Any:
        """Return the hypotheses unchanged, as MixedLM's tests take only matrices."""
        return hypotheses


def build_mixed_results(fit: "LinearMixedFit", rows: Rows) -> mixed.MixedLMResultsWrapper:
    """Return a linear mixed fit on its rows as a result of MixedLM, with our estimates."""
    _check_holdable(fit, rows)
    rows = repeat_by_frequency(rows)
    design = fit.sample.design
    response, offset, _, _ = rows.likelihood_arrays()
    if offset is not None:
        response = response - offset
    response_name = design.response_code(subtract_offsets=True)
    endog, exog = make_endog_and_exog(fit, rows, response, response_name)

    terms = fit.random.terms
    codes = [code_groups(design, rows, term.grouping) for term in terms]
    main = _choose_main_term(fit, codes)
    groups = np.zeros(len(rows), int)
    exog_re = None
    cov_re = np.empty((0, 0))
    if main is not None:
        labels = fit.random.group_labels(terms[main], fit.random.fitted[main].levels)
        if pd.api.types.infer_dtype(labels).startswith("mixed"):  # MixedLM has to sort them
            labels = list(map(repr, labels))
        groups = pd.Series(labels).to_numpy()[codes[main]]
        columns = random_columns(design, rows, terms[main]).T
        exog_re = pd.DataFrame(columns, rows.index, fit.random.column_names(terms[main]))
        cov_re = _invertible_covariance(fit, rows, main)

    components = [term for term in range(len(terms)) if term != main]
    exog_vc = _build_components(fit, rows, components, codes, groups)
    model = mixed.MixedLM(endog, exog, groups, exog_re=exog_re, exog_vc=exog_vc)
    attach_formula(model, fit, rows)
    vcomp = np.array([_invertible_covariance(fit, rows, term).item() for term in components])
    results = _attach_estimates(model, fit, cov_re, vcomp)
    if fit.singular:
        _check_same_likelihood(fit, results)
    return mixed.MixedLMResultsWrapper(results)


def _invertible_covariance(fit: "LinearMixedFit", rows: Rows, term: int) -> Floats:
    """Return the covariance of a random term's effects, made barely positive if it is singular."""
    fitted = fit.random.fitted[term]
    if not fitted.is_singular:
        return fitted.covariance
    columns = random_columns(fit.sample.design, rows, fit.random.terms[term])
    whitener = find_whitener(columns, np.full(len(rows), 1 / len(rows)))
    return fitted.covariance + _VARIANCE_FLOOR * fit.scale * whitener @ whitener.T


def _check_same_likelihood(fit: "LinearMixedFit", results: MixedLMResults) -> None:
    """Raise an error if MixedLM loses the digits of a singular fit."""
    try:
        with np.errstate(all="ignore"):
            deviance = -2 * results.llf
    except AttributeError:  # it met a singular matrix, and only a fit of its own can count those
        deviance = np.nan
    error = deviance - (fit.reml_criterion if fit.model.reml else fit.deviance)
    if not abs(error) < _DEVIANCE_TOLERANCE:
        raise UnavailableError(
            "statsmodels' MixedLM cannot hold this singular fit accurately. Centre the columns of "
            "the random slopes, or select with reduce_random=True."
        )


def _check_holdable(fit: "LinearMixedFit", rows: Rows) -> None:
    """Raise an error if the fit has something that MixedLM lacks."""
    if rows.weights is not None:
        raise UnavailableError("statsmodels' MixedLM has no weights, so it cannot hold this model.")
    if fit.n_aliased:
        raise UnavailableError("statsmodels' MixedLM cannot hold a model with aliased columns.")
    if not fit.random.terms:
        raise UnavailableError(
            "statsmodels' MixedLM needs a random term, and none is left. Select again without them."
        )


def _choose_main_term(fit: "LinearMixedFit", codes: list[Ints]) -> int | None:
    """Return the widest term whose groups contain all the others', or None if they are crossed."""
    outermost = [
        term for term, outer in enumerate(codes) if all(is_nested(inner, outer) for inner in codes)
    ]
    return max(outermost, key=lambda term: len(fit.random.fitted[term].covariance), default=None)


def _build_components(
    fit: "LinearMixedFit", rows: Rows, components: list[int], codes: list[Ints], groups: Any
) -> mixed.VCSpec:
    """Return some random terms as variance components, with a matrix for each of the `groups`."""
    design = fit.sample.design
    by_group = pd.Series(groups).groupby(groups).indices
    rows_by_group = [by_group[group] for group in sorted(by_group)]

    names = []
    column_names = []
    matrices = []
    for position in components:
        term = fit.random.terms[position]
        written = write_random_term(design.formula, term)
        column, *further_columns = random_columns(design, rows, term)
        levels_by_group = [np.unique(codes[position][members]) for members in rows_by_group]
        n_cells = sum(len(a) * len(b) for a, b in zip(rows_by_group, levels_by_group))
        if further_columns or n_cells > _MAX_COMPONENT_CELLS:
            fault = "correlated effects" if further_columns else "so many effects"
            raise UnavailableError(
                f"statsmodels' MixedLM cannot hold {written} beside the other random terms, as it "
                f"allows {fault} in only one term, whose groups contain all the others."
            )

        labels = fit.random.group_labels(term, fit.random.fitted[position].levels)
        (name,) = fit.random.column_names(term)
        grouping = fit.random.grouping_label(term)
        names.append(grouping if term.intercept else f"{name} | {grouping}")
        column_names.append([[str(labels[level]) for level in each] for each in levels_by_group])
        matrices.append(
            [
                (codes[position][members, None] == levels) * column[members, None]
                for members, levels in zip(rows_by_group, levels_by_group)
            ]
        )
    return mixed.VCSpec(names, column_names, matrices)


def _attach_estimates(
    model: mixed.MixedLM, fit: "LinearMixedFit", cov_re: Floats, vcomp: Floats
) -> MixedLMResults:
    """Return the results that `model.fit()` would leave, had it found these estimates."""
    model.reml = fit.model.reml
    model.cov_pen = None
    parameters = mixed.MixedLMParams.from_components(
        fe_params=fit.coefficients.copy(), cov_re=cov_re / fit.scale, vcomp=vcomp / fit.scale
    )
    # MixedLM's parameters are the coefficients and then the variances, whose errors it supplies.
    size = len(fit.coefficients)
    packed = parameters.get_packed(use_sqrt=False, has_fe=True)
    covariance = np.full((len(packed), len(packed)), np.nan)
    if not fit.singular:
        hessian, _ = model.hessian(parameters)
        covariance = np.linalg.pinv(-hessian)
    covariance[:size] = 0.0
    covariance[:, :size] = 0.0
    covariance[:size, :size] = fit.covariance_root @ fit.covariance_root.T

    results = MixedLMResults(model, packed, covariance / fit.scale)
    results.__dict__.update(
        params_object=parameters,
        fe_params=parameters.fe_params,
        cov_re=cov_re.copy(),
        cov_re_unscaled=parameters.cov_re,
        vcomp=vcomp,
        scale=fit.scale,
        method="REML" if model.reml else "ML",
        reml=model.reml,
        converged=fit.converged,
        cov_type=fit.cov_type,
        hist=None,
        cov_pen=None,
        freepat=None,
        **{name: getattr(model, name) for name in ("k_fe", "k_re", "k_re2", "k_vc", "use_sqrt")},
    )
    return results
