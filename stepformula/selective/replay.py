"""Check that one rule made every step of a search, by running the search again.

Selective inference retraces the search for other responses, so it needs a rule that accounts for
the whole path. A `Stepper` can also make moves by hand, or change its settings between steps.

A *rule* is a direction, a criterion and their thresholds and limits. A *move* adds or removes one
term. A path is recorded as *rounds*, each of which scored all the additions to one model, or all
the removals.
"""

from dataclasses import replace

from stepformula.criteria.rule import Rule
from stepformula.errors import InputError
from stepformula.search.path import Path, Round
from stepformula.search.problem import Problem
from stepformula.search.stepwise import Search


def verified_rule(problem: Problem, path: Path, caller: str) -> Rule:
    """Return the rule that reproduces this path, or raise an error that names the `caller`.

    A path that was cut short after k steps is reproduced by its rule with `max_steps=k`.
    """
    replayed = Search(problem, path.start).run(path.rule).rounds
    for index, original in enumerate(path.rounds):
        if index >= len(replayed) or not _is_same_round(original, replayed[index]):
            raise InputError(
                f"{caller} allows for a search by one rule ({path.rule.title}), but "
                f"step {original.step} was a manual move or used other settings. Run step() "
                "with one rule, and give terms that you chose beforehand as force= or start=."
            )
    if len(path.rounds) == len(replayed):
        return path.rule
    return replace(path.rule, max_steps=len(path.steps))


def _is_same_round(first: Round, second: Round) -> bool:
    """Return whether two rounds scored the same moves by the same criterion, and chose alike."""
    return (
        first.adding == second.adding
        and first.criterion == second.criterion
        and first.terms.tolist() == second.terms.tolist()
        and first.chosen == second.chosen
    )
