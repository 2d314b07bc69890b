"""The format: which classes are stored, under what names, and with which fields.

The names and fields are in users' files. A class may move or be renamed if its entry follows it;
any other change needs a new VERSION and a migration.
"""

import importlib
from collections.abc import Callable
from typing import Any, NamedTuple

VERSION = 1

# A node is None, a bool, int, float, str or bytes, a list of nodes, or a tuple (tag, *parts).
Node = Any
ATOMS = frozenset({type(None), bool, int, float, str, bytes})

# MIGRATIONS[v] takes a record's name and its fields, already rebuilt, from format v to v + 1.
Migration = Callable[[str, dict[str, Any]], tuple[str, dict[str, Any]]]
MIGRATIONS: dict[int, Migration] = {}


class Record(NamedTuple):
    home: str  # the module within stepformula, and the class
    fields: str
    prefix: str = ""  # of the attributes that hold the fields
    constructed: bool = True  # whether the fields are the constructor's arguments

    def kind(self) -> Any:
        module, _, name = self.home.rpartition(".")
        return getattr(importlib.import_module(f"stepformula.{module}"), name)

    def build(self, fields: dict[str, Any]) -> Any:
        if self.constructed:
            return self.kind()(**fields)
        value = object.__new__(self.kind())
        vars(value).update({self.prefix + name: field for name, field in fields.items()})
        return value


RECORDS = {
    "step results": Record("results.step_results.StepResults", "problem path choice", "_"),
    "subset results": Record(
        "subsets.results.SubsetResults", "problem members rank ssr constant criterion exact", "_"
    ),
    "cross-validation results": Record(
        "resampling.results.CrossValidationResults",
        "measure terms steps nobs weights errors sizes repeats",
        "_",
    ),
    "stability results": Record(
        "resampling.results.StabilityResults",
        "labels selected inside names owners estimates params",
        "_",
    ),
    "moments": Record(
        "data.moments.Moments",
        "labels mean cov nobs weight log_weights tally",
        "_",
        constructed=False,
    ),
    "problem": Record(
        "problem.Problem", "design reduction tally rows source kind tolerance scale family"
    ),
    "reduction": Record("core.reduction.Reduction", "factor origin nobs log_weights precision"),
    "tally": Record("formula.evaluation.RowCounts", "rows weightless dropped causes unselected"),
    "rows": Record("formula.rows.Rows", "frame values positions response offset weights counts"),
    "design": Record(
        "formula.design.Design", "formula widths codings knowledge response_levels categories"
    ),
    "formula": Record(
        "formula.formula.Formula",
        "variables response offsets terms intercept hierarchy dot forced excluded strata",
    ),
    "variable": Record("formula.variables.Variable", "label code columns source names stateful"),
    "coding": Record(
        "formula.coding.Coding", "levels reduced reduced_suffixes full full_suffixes fixed"
    ),
    "centring": Record("formula.centring.Centring", "mean scale"),
    "statistic": Record("formula.centring.Statistic", "value"),
    "polynomials": Record("formula.polynomials.Polynomials", "a b"),
    "powers": Record("formula.polynomials.Powers", "degree"),
    "products": Record("formula.polynomials.Products", "bases"),
    "splines": Record("formula.splines.Splines", "knots degree include_intercept"),
    "natural splines": Record("formula.splines.NaturalSplines", "splines combinations"),
    "bins": Record("formula.bins.Bins", "edges labels right include_lowest ordered"),
    "pandas bins": Record("formula.bins.PandasBins", "edges by_quantiles"),
    "memorised": Record("formula.transforms.Memorised", "kind attributes"),
    "path": Record(
        "search.record.Path", "rule start refused start_fit steps rounds stop_reason stepwise"
    ),
    "rule": Record("search.rule.Rule", "direction criterion enter remove max_terms max_steps"),
    "step": Record("search.record.Step", "term adding df change fit"),
    "round": Record("search.record.Round", "step adding criterion before terms scores chosen"),
    "choice": Record("search.record.Choice", "method step errors standard_errors reason"),
    "fit": Record("core.engine.Fit", "loss rank constant llf dispersion note"),
    "scores": Record("core.engine.Scores", "df change loss note llf dispersion constant"),
}

# Fields that go back to their defaults. The checksums guard memory that is shared with the
# user, and a loaded result shares none.
LEFT_OUT = {"rows": "checksums"}
