"""Turning a problem and a finished search into the record that a pickle stores, and back.

A *problem* is the data, the kind of model and the constraints of a search. The search's *path* is
the steps that it made, and its *rounds*: the scores of all additions to one model, or all removals.

A record is nested dicts and lists that name none of our classes, so that a pickle still loads after
a class is moved or renamed. Its keys are in users' files, so they must never change, even if an
attribute is renamed.
"""

from collections.abc import Iterable
from dataclasses import fields

from stepformula.core.engine import EngineFit, MoveScores
from stepformula.criteria.rule import Rule
from stepformula.data.records import (
    Record,
    observations_record,
    read_observations,
    read_sample,
    sample_record,
)
from stepformula.formula.design.constraints import Constraints, SignConstraint
from stepformula.models.families import KINDS
from stepformula.models.hypothesis_tests import TestSettings
from stepformula.results.outcome import SearchOutcome
from stepformula.results.selection_method import SelectionMethod
from stepformula.search.path import ChosenStep, Path, Round, Step
from stepformula.search.pooled_problem import PooledProblem
from stepformula.search.problem import Problem
from stepformula.storage.nodes import Required, StoredFields

# The attributes that are stored for each class. Those in the string have their own names as keys,
# and has_constant="constant" stores the attribute `has_constant` under the key "constant".
_RULE = StoredFields("direction criterion enter remove max_terms max_steps")
_TESTING = StoredFields("entry removal cov_type use_correction df_correction")
_PATH = StoredFields("start stop_reason stepwise", removed_from_start="held_out")
_FIT = StoredFields("loss rank llf dispersion", has_constant="constant", status="note")
_STEP = StoredFields("term adding df change statistic partners df_denom is_manual")
_ROUND = StoredFields("step adding criterion terms chosen sizes signs_checked")
_SCORES = StoredFields(
    "df change loss llf dispersion statistic pending df_denom",
    has_constant="constant",
    status="note",
)
_PROBLEM = StoredFields("gamma")
_CONSTRAINTS = StoredFields("together alternatives")
_SIGN = StoredFields("name equation sign term")
_CHOICE = StoredFields("method step errors standard_errors reason")

# A fit's statistics are stored under their own names, except for these.
_KEY_BY_STATISTIC = {"covariance_root": "spread", "unscaled_root": "root"}
_STATISTIC_BY_KEY = {key: name for name, key in _KEY_BY_STATISTIC.items()}


def problem_record(problem: Problem, terms: Iterable[int]) -> Record:
    """Return the record of a problem.

    `terms` are those that the loaded result must be able to predict from. A function of the user's
    has to be picklable only if one of these terms calls it.
    """
    model = problem.model
    setting_names = [field.name for field in fields(model) if field.name != "testing"]
    testing = _TESTING.write(model.testing)
    if model.testing.use_t is not None:
        testing["use_t"] = model.testing.use_t

    tables = problem.tables if isinstance(problem, PooledProblem) else []

    # A setting is `Required`: if it cannot be unpickled, loading the result fails at once.
    return sample_record(problem.sample, terms) | {
        "kind": next(name for name, kind in KINDS.items() if kind is type(model)),
        "settings": {name: Required(getattr(model, name)) for name in setting_names},
        "testing": testing,
        "options": sorted(problem.options),
        "gamma": problem.gamma,
        "together": problem.constraints.together,
        "alternatives": problem.constraints.alternatives,
        "imputed": [observations_record(table) for table in tables],
        "signs": [_SIGN.write(sign) for sign in problem.constraints.signs],
    }


def read_problem(record: Record) -> Problem:
    """Rebuild a problem from its record."""
    model_class = KINDS[record["kind"]]
    model = model_class(**record["settings"], testing=TestSettings(**record.get("testing", {})))
    signs = [SignConstraint(**sign) for sign in record.get("signs", [])]
    sample = read_sample(record)
    arguments = {
        "options": frozenset(record["options"]),
        "constraints": Constraints(**_CONSTRAINTS.read(record), signs=signs),
        **_PROBLEM.read(record),
    }
    tables = [read_observations(table, sample.design) for table in record.get("imputed", [])]
    if tables:
        return PooledProblem(sample, model, **arguments, tables=tables)
    return Problem(sample, model, **arguments)


def outcome_record(outcome: SearchOutcome) -> Record:
    """Return the record of a finished search."""
    earlier = outcome.earlier_selection
    return {
        "problem": problem_record(outcome.problem, outcome.terms),
        "path": _path_record(outcome.path),
        "choice": None if outcome.choice is None else _CHOICE.write(outcome.choice),
        "figures": _rename_keys(outcome.saved_statistics, _KEY_BY_STATISTIC),
        "earlier_selection": None if earlier is None else earlier._asdict(),
    }


def read_outcome(record: Record) -> SearchOutcome:
    """Rebuild a finished search from its record."""
    choice = record["choice"]
    earlier = record.get("earlier_selection")
    return SearchOutcome(
        problem=read_problem(record["problem"]),
        path=_read_path(record["path"]),
        choice=None if choice is None else ChosenStep(**_CHOICE.read(choice)),
        saved_statistics=_rename_keys(record.get("figures", {}), _STATISTIC_BY_KEY),
        earlier_selection=None if earlier is None else SelectionMethod(**earlier),
    )


def _rename_keys(values: Record, new_names: dict[str, str]) -> Record:
    """Return a dict in which the keys that are in `new_names` are replaced."""
    return {new_names.get(name, name): value for name, value in values.items()}


def _path_record(path: Path) -> Record:
    """Return the record of a path. The fit of each model on it is stored once, under "fits"."""
    return _PATH.write(path) | {
        "rule": _RULE.write(path.rule),
        "fits": [_FIT.write(fit) for fit in path.fits],
        "steps": [_STEP.write(step) for step in path.steps],
        "rounds": [_ROUND.write(scored) | _SCORES.write(scored.scores) for scored in path.rounds],
    }


def _read_path(record: Record) -> Path:
    """Rebuild a path from its record, giving each step and each round its fit again."""
    fits = [EngineFit(**_FIT.read(fit)) for fit in record["fits"]]
    steps = [Step(**_STEP.read(step), fit=fit) for step, fit in zip(record["steps"], fits[1:])]
    rounds = [
        Round(
            **_ROUND.read(scored),
            before=fits[scored["step"] - 1],  # step k starts from model k - 1
            scores=MoveScores(**_SCORES.read(scored)),
        )
        for scored in record["rounds"]
    ]
    return Path(
        rule=Rule(**_RULE.read(record["rule"])),
        start_fit=fits[0],
        steps=steps,
        rounds=rounds,
        **_PATH.read(record),
    )
