"""How a result's terms were chosen, in a form that a report can put into words.

A refit has only the selected terms in its formula, so it keeps this record of the earlier search.
"""

from typing import NamedTuple

from stepformula.errors import format_count
from stepformula.formula.formula import Formula
from stepformula.formula.writing import write_term
from stepformula.models.mixed.reduce_random import P_REMOVE
from stepformula.results.random_history import list_random_removals
from stepformula.search.path import ChosenStep, Path
from stepformula.search.problem import Problem

_METHOD_BY_DIRECTION = {
    "both": "a stepwise search in both directions",
    "forward": "forward selection",
    "backward": "backward elimination",
}
# A stop reason that starts so only repeats the rule, in the words of the options.
_ORDINARY_STOP_REASONS = ("No ", "Every free term", "max_terms", "max_steps")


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
        constraints = problem.constraints
        limits = {
            "collinearity": problem.sample.tolerance,
            "the signs of the effects": constraints.signs,
            "which terms may be separated": constraints.together,
            "which terms may be combined": constraints.alternatives,
        }
        if limited := [subject for subject, value in limits.items() if value]:
            rule += f" There were limits on {', and on '.join(limited)}."
        if problem.sample.random_steps:
            removals = ", ".join(step.label for step in list_random_removals(problem)) or "none"
            rule += (
                f" Before that, random effects were dropped by likelihood-ratio tests at "
                f"{P_REMOVE:g}, in the model of all the candidates: {removals}."
            )
        return cls(
            candidates=[write_term(formula, term) for term, free in enumerate(is_free) if free],
            forced=[write_term(formula, term) for term in formula.forced],
            excluded=[write_term(formula, term) for term in formula.excluded],
            names=_list_names(formula),
            rule=rule,
            nobs=float(problem.sample.reduction.nobs),
        )


def describe_path(problem: Problem, path: Path, choice: ChosenStep | None) -> str:
    """Return sentences on a search's direction, criterion, start and limits, and any unusual end.

    `choice` is the step that validation kept, if any.
    """
    if not path.stepwise:
        return f"Subsets of the candidates were compared. {path.stop_reason}"
    if path.rule.max_steps == 0 and not path.steps:
        return "No search was run, and the model is the one that was given."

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
    for limit, unit in ((rule.max_terms, "term"), (rule.max_steps, "step")):
        if limit is not None:
            sentences.append(f"The search was limited to {format_count(limit, unit)}.")
    if not path.stop_reason.startswith(_ORDINARY_STOP_REASONS):
        sentences.append(path.stop_reason)
    if choice is not None:
        sentences.append(choice.reason)
    return " ".join(sentences)


def _list_names(formula: Formula) -> list[str]:
    """Return the labels of a formula's terms and variables, and the names of their columns."""
    names = list(formula.labels)
    for variable in formula.variables:
        names += [variable.label, *variable.mentioned_columns, *variable.outside_arrays]
    return list(dict.fromkeys(names))
