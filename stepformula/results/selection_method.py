"""How a result's terms were chosen, in a form that a report can put into words.

A refit has only the selected terms in its formula, so it keeps this record of the earlier search.
"""

from typing import NamedTuple

from stepformula.formula.formula import Formula
from stepformula.formula.writing import write_term
from stepformula.search.path import Path
from stepformula.search.problem import Problem

_METHOD_BY_DIRECTION = {
    "both": "a stepwise search in both directions",
    "forward": "forward selection",
    "backward": "backward elimination",
}
# What each of these options restricts, to complete "with limits on ...".
_LIMIT_BY_OPTION = {
    "max_terms": "the number of terms",
    "max_vif": "collinearity",
    "tolerance": "collinearity",
    "signs": "the signs of the effects",
    "together": "which terms may be separated",
    "alternatives": "which terms may be combined",
}


class SelectionMethod(NamedTuple):
    """The terms that a search could choose from, and its rule. Pickles hold the fields by name.

    Attributes
    ----------
    candidates, forced, excluded
        The terms that were free to enter or leave, those in every model and those in none, each as
        a formula would write it.
    names
        The labels of the formula's terms and variables, and the names of its columns.
    rule
        Sentences on how the model was chosen.
    nobs
        The number of observations that the search used.
    """

    candidates: list[str]
    forced: list[str]
    excluded: list[str]
    names: list[str]
    rule: str
    nobs: float

    @classmethod
    def of_problem(cls, problem: Problem, rule: str) -> "SelectionMethod":
        """Return the record of a search of this problem, which the sentences of `rule` describe."""
        formula = problem.sample.design.formula
        is_free = problem.scope.is_free
        if limits := [text for name, text in _LIMIT_BY_OPTION.items() if name in problem.options]:
            rule += f" There were limits on {', and on '.join(limits)}."
        return cls(
            candidates=[write_term(formula, term) for term, free in enumerate(is_free) if free],
            forced=[write_term(formula, term) for term in formula.forced],
            excluded=[write_term(formula, term) for term in formula.excluded],
            names=_list_names(formula),
            rule=rule,
            nobs=float(problem.sample.reduction.nobs),
        )


def describe_path(problem: Problem, path: Path, stop_reason: str) -> str:
    """Return sentences on a search's direction, criterion and start, and on why it ended."""
    if not path.stepwise:
        return f"Subsets of the candidates were compared. {stop_reason}"

    n_free_at_start = len(set(path.start) - set(problem.scope.forced))
    if not n_free_at_start:
        start = "none of them"
    elif set(path.start) >= set(problem.scope.full_model):
        start = "all of them"
    else:
        start = f"{n_free_at_start:,} of them"

    rule = path.rule
    criterion = f"with {rule.title}" if rule.by_tests else f"by {rule.title}"
    sentences = [
        f"Terms were selected from the candidates by {_METHOD_BY_DIRECTION[rule.direction]}, "
        f"{criterion}, starting from {start}."
    ]
    if n_manual := sum(step.is_manual for step in path.steps):
        sentences.append(f"The analyst, and not that rule, made {n_manual:,} of the steps.")
    return " ".join([*sentences, stop_reason])


def _list_names(formula: Formula) -> list[str]:
    """Return the labels of a formula's terms and variables, and the names of their columns."""
    names = list(formula.labels)
    for variable in formula.variables:
        names += [variable.label, *variable.mentioned_columns, *variable.outside_arrays]
    return list(dict.fromkeys(names))
