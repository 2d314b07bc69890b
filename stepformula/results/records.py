"""A problem and a search as a stored record, and back. The names here are in users' files."""

from collections.abc import Iterable
from dataclasses import fields

from stepformula.core.engine import Fit, Scores
from stepformula.data.records import Record, read_sample, sample_record
from stepformula.formula.constraints import Constraints, Sign
from stepformula.models.families import KINDS
from stepformula.models.testing import Testing
from stepformula.problem import Problem
from stepformula.results.outcome import Outcome
from stepformula.rule import Rule
from stepformula.search.record import Choice, Path, Round, Step
from stepformula.storage.nodes import Required, named

_RULE = "direction criterion enter remove max_terms max_steps"
_TESTING = "entry removal cov_type use_correction df_correction"
_PATH = "start stop_reason stepwise held_out"
_FIT = "loss rank constant llf dispersion note"
_STEP = "term adding df change statistic partners"
_ROUND = "step adding criterion terms chosen sizes signs_checked"
_SCORES = "df change loss note llf dispersion constant statistic pending"
_CHOICE = "method step errors standard_errors reason"


def problem_record(problem: Problem, terms: Iterable[int]) -> Record:
    """Only the functions that these terms call have to pickle."""
    model = problem.model
    settings = [field.name for field in fields(model) if field.name != "testing"]
    use_t = {} if model.testing.use_t is None else {"use_t": model.testing.use_t}
    return sample_record(problem.sample, terms) | {
        "kind": next(name for name, kind in KINDS.items() if kind is type(model)),
        "settings": {name: Required(getattr(model, name)) for name in settings},
        "testing": named(model.testing, _TESTING) | use_t,
        "options": sorted(problem.options),
        "gamma": problem.gamma,
        "together": problem.constraints.together,
        "alternatives": problem.constraints.alternatives,
        "signs": [named(sign, "name equation sign term") for sign in problem.constraints.signs],
    }


def read_problem(record: Record) -> Problem:
    model = KINDS[record["kind"]](
        **record["settings"], testing=Testing(**record.get("testing", {}))
    )
    signs = [Sign(**sign) for sign in record.get("signs", [])]
    return Problem(
        sample=read_sample(record),
        **named(record, "gamma"),
        model=model,
        options=frozenset(record["options"]),
        constraints=Constraints(**named(record, "together alternatives"), signs=signs),
    )


def outcome_record(outcome: Outcome) -> Record:
    path = outcome.path
    return {
        "problem": problem_record(outcome.problem, outcome.terms),
        "path": named(path, _PATH)
        | {
            "rule": named(path.rule, _RULE),
            "fits": [named(fit, _FIT) for fit in path.fits],
            "steps": [named(step, _STEP) for step in path.steps],
            "rounds": [named(r, _ROUND) | named(r.scores, _SCORES) for r in path.rounds],
        },
        "choice": outcome.choice and named(outcome.choice, _CHOICE),
        "figures": outcome.figures,
    }


def read_outcome(record: Record) -> Outcome:
    stored, choice = record["path"], record["choice"]
    fits = [Fit(**named(fit, _FIT)) for fit in stored["fits"]]
    path = Path(
        rule=Rule(**named(stored["rule"], _RULE)),
        start_fit=fits[0],
        steps=[Step(**named(step, _STEP), fit=fit) for step, fit in zip(stored["steps"], fits[1:])],
        rounds=[
            Round(
                **named(r, _ROUND), before=fits[r["step"] - 1], scores=Scores(**named(r, _SCORES))
            )
            for r in stored["rounds"]
        ],
        **named(stored, _PATH),
    )
    choice = choice and Choice(**named(choice, _CHOICE))
    return Outcome(read_problem(record["problem"]), path, choice, record.get("figures", {}))
