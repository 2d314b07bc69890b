"""The options `test`, `cov_type` and `cov_kwds`: how moves are tested, and errors estimated."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from stepformula.core.statistics.sandwich import SANDWICH_KINDS, SandwichOptions
from stepformula.data.rows import Rows
from stepformula.errors import InputError, did_you_mean, quote_items
from stepformula.options import Options, check_choice, check_flag

TEST_TITLES = {"lr": "likelihood-ratio", "wald": "Wald", "score": "score"}
_CLUSTER_KEYS = ("groups", "use_correction", "df_correction")


@dataclass(frozen=True)
class Testing:
    """The settings that any kind of model has for its tests and standard errors."""

    entry: str = "lr"
    removal: str = "lr"
    cov_type: str | None = None  # None for the model's own covariance
    use_correction: bool = True  # of a clustered covariance, for small samples
    df_correction: bool = True  # whether t and F tests of G clusters have G - 1 degrees of freedom
    use_t: bool | None = None  # a fitted model's choice of t or z tests; None for the kind's own

    @property
    def tests(self) -> tuple[str, str]:
        return self.entry, self.removal

    @property
    def selects_robustly(self) -> bool:
        """Whether the search's tests use the robust covariance, and not only the result."""
        return self.cov_type is not None and self.entry == "wald"

    def robust(self, rows: Rows | None) -> SandwichOptions | None:
        """The sandwich for these rows, if one is asked for."""
        if self.cov_type is None or rows is None:
            return None
        clusters = rows.used(rows.extras["clusters"]) if self.cov_type == "cluster" else None
        return SandwichOptions(self.cov_type, clusters, self.use_correction)

    def test_df(self, clusters: int) -> float | None:
        """The denominator's degrees of freedom in robust tests, unless they are the residual's."""
        return clusters - 1.0 if self.cov_type == "cluster" and self.df_correction else None

    def notes(self, clusters: int) -> list[str]:
        """What the summary says of these settings."""
        notes, names = [], [TEST_TITLES[test] for test in self.tests]
        if self.cov_type is not None:
            kind = f"{clusters:,} clusters" if self.cov_type == "cluster" else self.cov_type
            use = "The search used robust Wald tests."
            if not self.selects_robustly:
                use = "They played no part in the selection, which went by the criterion alone."
            notes.append(f"The standard errors are robust ({kind}). {use}")
        elif self.entry != self.removal:
            notes.append(f"Terms enter by the {names[0]} test, and leave by the {names[1]} test.")
        elif self.entry != "lr":
            notes.append(f"Terms are tested by the {names[0]} test.")
        return notes


def read_testing(options: Options) -> Testing:
    """Check the three options, alone and together."""
    tests, cov_type = _tests(options.test), _cov_type(options.cov_type)
    keywords = _keywords(options.cov_kwds, cov_type)
    if cov_type is not None and options.rule.by_tests:
        if options.test is not None and tests != ("wald", "wald"):
            raise InputError(
                f"cov_type={cov_type!r} selects by robust Wald tests, and conflicts with "
                f"test={options.test!r}. Leave out one of them."
            )
        tests = "wald", "wald"
    return Testing(
        *tests,
        cov_type,
        use_correction=bool(keywords.get("use_correction", True)),
        df_correction=bool(keywords.get("df_correction", True)),
        use_t=options.inherited.use_t,
    )


def _tests(given: Any) -> tuple[str, str]:
    pair = given if isinstance(given, list | tuple) else ["lr" if given is None else given] * 2
    if len(pair) != 2:
        raise InputError(
            f"test: expected one test, or a pair for entry and removal such as ('score', 'wald'), "
            f"not {given!r}."
        )
    spellings = {"lrt": "lr", "rao": "score"}  # R's
    names = [spellings.get(t.lower(), t.lower()) if isinstance(t, str) else t for t in pair]
    for name in names:
        check_choice("test", name, TEST_TITLES)
    return names[0], names[1]


def _cov_type(given: Any) -> str | None:
    name = {kind.lower(): kind for kind in SANDWICH_KINDS}.get(str(given).lower(), given)
    if name is None or (isinstance(name, str) and name == "nonrobust"):
        return None
    check_choice("cov_type", name, (*SANDWICH_KINDS, "nonrobust"))
    return name


def _keywords(given: Any, cov_type: str | None) -> Mapping[str, Any]:
    given = {} if given is None else given
    if not isinstance(given, Mapping):
        raise InputError(f"cov_kwds: expected a dict such as {{'groups': 'firm'}}, not {given!r}.")
    if cov_type != "cluster" and given:
        raise InputError(
            "cov_kwds has no effect without cov_type='cluster'. Add that, or leave it out."
        )
    for key, value in given.items():
        if key not in _CLUSTER_KEYS:
            hint = did_you_mean(key, _CLUSTER_KEYS)
            raise InputError(f"cov_kwds: expected {quote_items(_CLUSTER_KEYS)}, not {key!r}.{hint}")
        if key != "groups":
            check_flag(f"cov_kwds: {key}", value)
    if cov_type == "cluster" and given.get("groups") is None:
        raise InputError(
            "cov_type='cluster' needs each row's cluster, as in cov_kwds={'groups': 'firm'}."
        )
    return given
