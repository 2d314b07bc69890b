"""A problem and a search as a stored record, and back. The names here are in users' files."""

from collections.abc import Iterable
from dataclasses import fields

from stepformula.core.engine import EngineFit, MoveScores
from stepformula.criteria.rule import Rule
from stepformula.data.records import Record, read_sample, sample_record
from stepformula.formula.design.constraints import Constraints, SignConstraint
from stepformula.models.families import KINDS
from stepformula.models.hypothesis_tests import Testing
from stepformula.results.outcome import Outcome
from stepformula.search.path import Choice, Path, Round, Step
from stepformula.search.problem import Problem
from stepformula.storage.nodes import Required, StoredFields

_RULE = StoredFields("direction criterion enter remove max_terms max_steps")
_TESTING = StoredFields("entry removal cov_type use_correction df_correction")
_PATH = StoredFields("start stop_reason stepwise held_out")
_FIT = StoredFields("loss rank llf dispersion", has_constant="constant", status="note")
_STEP = StoredFields("term adding df change statistic partners")
_ROUND = StoredFields("step adding criterion terms chosen sizes signs_checked")
_SCORES = StoredFields(
    "df change loss llf dispersion statistic pending", has_constant="constant", status="note"
)
_PROBLEM = StoredFields("gamma")
_CONSTRAINTS = StoredFields("together alternatives")
_SIGN = StoredFields("name equation sign term")
_CHOICE = StoredFields("method step errors standard_errors reason")


def problem_record(problem: Problem, terms: Iterable[int]) -> Record:
    """Only the functions that these terms call have to pickle."""
    model = problem.model
    settings = [field.name for field in fields(model) if field.name != "testing"]
    use_t = {} if model.testing.use_t is None else {"use_t": model.testing.use_t}
    return sample_record(problem.sample, terms) | {
        "kind": next(name for name, kind in KINDS.items() if kind is type(model)),
        "settings": {name: Required(getattr(model, name)) for name in settings},
        "testing": _TESTING.write(model.testing) | use_t,
        "options": sorted(problem.options),
        "gamma": problem.gamma,
        "together": problem.constraints.together,
        "alternatives": problem.constraints.alternatives,
        "signs": [_SIGN.write(sign) for sign in problem.constraints.signs],
    }


def read_problem(record: Record) -> Problem:
    model = KINDS[record["kind"]](
        **record["settings"], testing=Testing(**record.get("testing", {}))
    )
    signs = [SignConstraint(**sign) for sign in record.get("signs", [])]
    return Problem(
        sample=read_sample(record),
        **_PROBLEM.read(record),
        model=model,
        options=frozenset(record["options"]),
        constraints=Constraints(**_CONSTRAINTS.read(record), signs=signs),
    )


def outcome_record(outcome: Outcome) -> Record:
    path = outcome.path
    return {
        "problem": problem_record(outcome.problem, outcome.terms),
        "path": _PATH.write(path)
        | {
            "rule": _RULE.write(path.rule),
            "fits": [_FIT.write(fit) for fit in path.fits],
            "steps": [_STEP.write(step) for step in path.steps],
            "rounds": [_ROUND.write(r) | _SCORES.write(r.scores) for r in path.rounds],
        },
        "choice": outcome.choice and _CHOICE.write(outcome.choice),
        "figures": outcome.figures,
    }


def read_outcome(record: Record) -> Outcome:
    stored, choice = record["path"], record["choice"]
    fits = [EngineFit(**_FIT.read(fit)) for fit in stored["fits"]]
    path = Path(
        rule=Rule(**_RULE.read(stored["rule"])),
        start_fit=fits[0],
        steps=[Step(**_STEP.read(step), fit=fit) for step, fit in zip(stored["steps"], fits[1:])],
        rounds=[
            Round(
                **_ROUND.read(r),
                before=fits[r["step"] - 1],
                scores=MoveScores(**_SCORES.read(r)),
            )
            for r in stored["rounds"]
        ],
        **_PATH.read(stored),
    )
    choice = choice and Choice(**_CHOICE.read(choice))
    return Outcome(read_problem(record["problem"]), path, choice, record.get("figures", {}))
