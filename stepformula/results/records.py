"""A problem and a search as a stored record, and back. The names here are in users' files."""

from collections.abc import Iterable
from dataclasses import fields

from stepformula.core.engine import EngineFit, MoveScores
from stepformula.data.records import Record, read_sample, sample_record
from stepformula.formula.constraints import Constraints, SignConstraint
from stepformula.models.families import KINDS
from stepformula.models.testing import Testing
from stepformula.problem import Problem
from stepformula.results.outcome import Outcome
from stepformula.rule import Rule
from stepformula.search.record import Choice, Path, Round, Step
from stepformula.storage.nodes import Required, pick_fields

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
        "testing": pick_fields(model.testing, _TESTING) | use_t,
        "options": sorted(problem.options),
        "gamma": problem.gamma,
        "together": problem.constraints.together,
        "alternatives": problem.constraints.alternatives,
        "signs": [
            pick_fields(sign, "name equation sign term") for sign in problem.constraints.signs
        ],
    }


def read_problem(record: Record) -> Problem:
    model = KINDS[record["kind"]](
        **record["settings"], testing=Testing(**record.get("testing", {}))
    )
    signs = [SignConstraint(**sign) for sign in record.get("signs", [])]
    return Problem(
        sample=read_sample(record),
        **pick_fields(record, "gamma"),
        model=model,
        options=frozenset(record["options"]),
        constraints=Constraints(**pick_fields(record, "together alternatives"), signs=signs),
    )


def outcome_record(outcome: Outcome) -> Record:
    path = outcome.path
    return {
        "problem": problem_record(outcome.problem, outcome.terms),
        "path": pick_fields(path, _PATH)
        | {
            "rule": pick_fields(path.rule, _RULE),
            "fits": [pick_fields(fit, _FIT) for fit in path.fits],
            "steps": [pick_fields(step, _STEP) for step in path.steps],
            "rounds": [
                pick_fields(r, _ROUND) | pick_fields(r.scores, _SCORES) for r in path.rounds
            ],
        },
        "choice": outcome.choice and pick_fields(outcome.choice, _CHOICE),
        "figures": outcome.figures,
    }


def read_outcome(record: Record) -> Outcome:
    stored, choice = record["path"], record["choice"]
    fits = [EngineFit(**pick_fields(fit, _FIT)) for fit in stored["fits"]]
    path = Path(
        rule=Rule(**pick_fields(stored["rule"], _RULE)),
        start_fit=fits[0],
        steps=[
            Step(**pick_fields(step, _STEP), fit=fit)
            for step, fit in zip(stored["steps"], fits[1:])
        ],
        rounds=[
            Round(
                **pick_fields(r, _ROUND),
                before=fits[r["step"] - 1],
                scores=MoveScores(**pick_fields(r, _SCORES)),
            )
            for r in stored["rounds"]
        ],
        **pick_fields(stored, _PATH),
    )
    choice = choice and Choice(**pick_fields(choice, _CHOICE))
    return Outcome(read_problem(record["problem"]), path, choice, record.get("figures", {}))
