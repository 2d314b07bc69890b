"""Whether a path is the work of its rule alone, found by running the search again."""

from dataclasses import replace

from stepformula.criteria.rule import Rule
from stepformula.errors import InputError
from stepformula.search.path import Path, Round
from stepformula.search.problem import Problem
from stepformula.search.stepwise import Search


def rule_of(problem: Problem, path: Path, what: str) -> Rule:
    """The rule that gives this path. One that was cut short at step k has max_steps=k."""
    again = Search(problem, path.start).run(path.rule)
    for at, scored in enumerate(path.rounds):
        if at >= len(again.rounds) or _outline(scored) != _outline(again.rounds[at]):
            raise InputError(
                f"{what} allows for a search by one rule ({path.rule.title}), but "
                f"step {scored.step} was a manual move or used other settings. Run step() "
                "with one rule, and give terms that you chose beforehand as force= or start=."
            )
    if len(path.rounds) == len(again.rounds):
        return path.rule
    return replace(path.rule, max_steps=len(path.steps))


def _outline(scored: Round) -> tuple[object, ...]:
    """What was weighed and what was chosen."""
    return scored.adding, scored.criterion, scored.terms.tolist(), scored.chosen
