"""Warnings about averaged coefficients that do not mean the same thing in every model.

An average makes sense only if each model estimates the same quantity. That fails if a term is coded
differently or is aliased in some models. It also fails for a main effect `a` if only some models
have `a:b`, or for `x` if only some have `I(x^2)`.
"""

from stepformula.data.sample import Sample
from stepformula.errors import quote_items


def describe_caveats(
    sample: Sample, models: list[list[int]], recoded: list[str], aliased: list[str]
) -> list[str]:
    """Return the text of each warning that is due for an average of these models.

    `sample` is the data with its formula, and `models` holds each model's terms, by their indices
    in that formula. `recoded` names the columns whose terms are coded differently in different
    models, and `aliased` those that are aliased in some model.
    """
    caveats = []
    if recoded:
        caveats.append(
            f"The averages of {quote_items(recoded)} are NaN, as their terms are coded "
            "differently in different models. Keep the intercept and hierarchy=True to give them "
            "one coding."
        )
    if aliased:
        caveats.append(
            f"The averages of {quote_items(aliased)} are NaN, as they are aliased in some models. "
            "Exclude a term, or pass alternatives= or max_vif=."
        )
    # A modifier, such as `a:b`, changes the meaning of another term's coefficient, such as `a`'s.
    if modifiers := find_varying_modifiers(sample, models):
        labels = sample.term_columns.labels
        modified = quote_items(labels[term] for term in modifiers)
        all_modifiers = set().union(*modifiers.values())
        modifying = quote_items(labels[term] for term in sorted(all_modifiers))
        caveats.append(
            f"The coefficients of {modified} mean one thing "
            f"with {modifying} and another without, so their averages mix different effects. "
            "Compare predictions instead, or force or exclude those terms."
        )
    return caveats


def find_varying_modifiers(sample: Sample, models: list[list[int]]) -> dict[int, set[int]]:
    """Return, by term, the modifiers that are in some of the term's models but not in all.

    One term modifies another if it uses every column of the data that the other uses: `a:b`
    modifies `a`, and `I(x^2)` modifies `x`. Terms with no varying modifier are left out.
    """
    terms = sorted(set().union(*models))
    inputs = {term: _data_columns(sample, term) for term in terms}
    varying_modifiers = {}
    for term in terms:
        modifiers = {other for other in terms if other != term and inputs[term] <= inputs[other]}
        if not modifiers:
            continue
        by_model = [modifiers.intersection(model) for model in models if term in model]
        in_some_model = set.union(*by_model)
        in_every_model = set.intersection(*by_model)
        if varying := in_some_model - in_every_model:
            varying_modifiers[term] = varying
    return varying_modifiers


def _data_columns(sample: Sample, term: int) -> set[str]:
    """Return the names of the data's columns that a term uses: {"x", "g"} for `log(x):g`.

    A variable may use no column, as an array `z` from the caller's scope does. Its index in the
    formula then serves as a name, so that `z:g` is still seen to modify `z`.
    """
    formula = sample.design.formula
    columns: set[str] = set()
    for variable in formula.terms[term]:
        columns.update(formula.variables[variable].mentioned_columns or [str(variable)])
    return columns
