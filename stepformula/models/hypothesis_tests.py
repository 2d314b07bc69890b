"""The options `test`, `cov_type` and `cov_kwds`: the tests of terms, and the standard errors.

`read_test_settings` checks the three options and returns a `TestSettings`, which every `Model`
carries.

If the user asks for a robust covariance, the result's standard errors always come from it. A search
that goes by tests then uses robust Wald tests. A search by an information criterion is unaffected.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from stepformula.core.statistics.sandwich import SANDWICH_KINDS, SandwichOptions
from stepformula.data.rows import Rows
from stepformula.errors import InputError, did_you_mean, quote_items
from stepformula.options import Options, check_choice, check_flag

_TEST_TITLES = {"lr": "likelihood-ratio", "wald": "Wald", "score": "score"}
_R_TEST_NAMES = {"lrt": "lr", "rao": "score"}
_COV_KWDS_KEYS = ("groups", "use_correction", "df_correction")


@dataclass(frozen=True)
class TestSettings:
    """The settings of a model's tests and standard errors.

    The names of the fields are keys of stored results, so they cannot change.

    Attributes
    ----------
    entry, removal
        The tests by which terms enter and leave, each "lr", "wald" or "score".
    cov_type
        The type of robust covariance, such as "HC1" or "cluster", or None for the model's own.
    use_correction
        Whether a clustered covariance is corrected for small samples.
    df_correction
        Whether t and F tests with G clusters have G - 1 degrees of freedom.
    use_t
        If the search started from a statsmodels fit, whether that used t tests rather than z tests.
        None leaves the choice to the kind of model.
    """

    entry: str = "lr"
    removal: str = "lr"
    cov_type: str | None = None
    use_correction: bool = True
    df_correction: bool = True
    use_t: bool | None = None

    @property
    def tests(self) -> tuple[str, str]:
        """The test for entry and the test for removal."""
        return self.entry, self.removal

    @property
    def has_robust_tests(self) -> bool:
        """Whether the search's tests use the robust covariance, and not only the result."""
        return self.cov_type is not None and self.entry == "wald"

    def sandwich_options(self, rows: Rows | None) -> SandwichOptions | None:
        """Return the options of the robust covariance, or None without a `cov_type` or rows."""
        if self.cov_type is None or rows is None:
            return None
        clusters = rows.select_used(rows.extras["clusters"]) if self.cov_type == "cluster" else None
        return SandwichOptions(self.cov_type, clusters, self.use_correction)

    def denominator_df(self, n_clusters: int) -> float | None:
        """Return a clustered test's denominator df, G - 1, or None if the residual df applies."""
        if self.cov_type == "cluster" and self.df_correction:
            return n_clusters - 1.0
        return None

    def summary_notes(self, n_clusters: int, wald_name: str = "Wald") -> list[str]:
        """Return the summary's note on these settings, or none for plain likelihood ratios."""
        if self.cov_type is not None:
            covariance = f"{n_clusters:,} clusters" if self.cov_type == "cluster" else self.cov_type
            if self.has_robust_tests:
                role = "The search used robust Wald tests."
            else:
                role = "They played no part in the selection, which went by the criterion alone."
            return [f"The standard errors are robust ({covariance}). {role}"]

        entry = name_test(self.entry, wald_name)
        removal = name_test(self.removal, wald_name)
        if self.entry != self.removal:
            return [f"Terms enter by the {entry} test, and leave by the {removal} test."]
        if self.entry != "lr":
            return [f"Terms are tested by the {entry} test."]
        return []


def name_test(test: str, wald_name: str) -> str:
    """Return the name of "lr", "wald" or "score" in prose. A model names its own Wald test."""
    return wald_name if test == "wald" else _TEST_TITLES[test]


def read_test_settings(options: Options, default_test: str = "lr") -> TestSettings:
    """Check the options `test`, `cov_type` and `cov_kwds`, and return the settings they ask for.

    A search by tests uses the `default_test` unless the user names one. With a robust covariance it
    uses Wald tests, and an error is raised if the user asked for another test as well.
    """
    has_default = options.test is None and options.rule.by_tests
    tests = _read_tests(default_test if has_default else options.test)
    cov_type = _read_cov_type(options.cov_type)
    cov_kwds = _read_cov_kwds(options.cov_kwds, cov_type)

    if cov_type is not None and options.rule.by_tests:
        if options.test is not None and tests != ("wald", "wald"):
            raise InputError(
                f"cov_type={cov_type!r} selects by robust Wald tests, and conflicts with "
                f"test={options.test!r}. Leave out one of them."
            )
        tests = ("wald", "wald")

    entry, removal = tests
    return TestSettings(
        entry=entry,
        removal=removal,
        cov_type=cov_type,
        use_correction=bool(cov_kwds.get("use_correction", True)),
        df_correction=bool(cov_kwds.get("df_correction", True)),
        use_t=options.inherited.use_t,
    )


def _read_tests(test: Any) -> tuple[str, str]:
    """Return the tests for entry and for removal, from one name, a pair of names or None."""
    if test is None:
        return "lr", "lr"
    pair = test if isinstance(test, list | tuple) else (test, test)
    if len(pair) != 2:
        raise InputError(
            f"test: expected one test, or a pair for entry and removal such as ('score', 'wald'), "
            f"not {test!r}."
        )
    return _read_test_name(pair[0]), _read_test_name(pair[1])


def _read_test_name(name: Any) -> str:
    """Return "lr", "wald" or "score" for that name or R's, in upper or lower case."""
    if isinstance(name, str):
        name = _R_TEST_NAMES.get(name.lower(), name.lower())
    check_choice("test", name, _TEST_TITLES)
    return name


def _read_cov_type(cov_type: Any) -> str | None:
    """Return a robust covariance's usual spelling, as "HC1" for "hc1", or None if not robust."""
    by_lower_case = {name.lower(): name for name in SANDWICH_KINDS}
    name = by_lower_case.get(str(cov_type).lower(), cov_type)
    if name is None or (isinstance(name, str) and name == "nonrobust"):
        return None
    check_choice("cov_type", name, (*SANDWICH_KINDS, "nonrobust"))
    return name


def _read_cov_kwds(cov_kwds: Any, cov_type: str | None) -> Mapping[str, Any]:
    """Return the checked option `cov_kwds`, or an empty dict if it was left out.

    Only cov_type="cluster" takes this option, and it needs the key "groups". The groups themselves
    are not checked here, since they are read with the data.
    """
    if cov_kwds is None:
        cov_kwds = {}
    if not isinstance(cov_kwds, Mapping):
        raise InputError(
            f"cov_kwds: expected a dict such as {{'groups': 'firm'}}, not {cov_kwds!r}."
        )
    if cov_type != "cluster" and cov_kwds:
        raise InputError(
            "cov_kwds has no effect without cov_type='cluster'. Add that, or leave it out."
        )

    for key, value in cov_kwds.items():
        if key not in _COV_KWDS_KEYS:
            raise InputError(
                f"cov_kwds: expected {quote_items(_COV_KWDS_KEYS)}, not {key!r}."
                f"{did_you_mean(key, _COV_KWDS_KEYS)}"
            )
        if key != "groups":
            check_flag(f"cov_kwds: {key}", value)

    if cov_type == "cluster" and cov_kwds.get("groups") is None:
        raise InputError(
            "cov_type='cluster' needs each row's cluster, as in cov_kwds={'groups': 'firm'}."
        )
    return cov_kwds
