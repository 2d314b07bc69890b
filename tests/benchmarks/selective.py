"""How often selective inference rejects a true null and covers the truth, and how long it takes.

    python -m tests.benchmarks.selective tests|intervals|terms|families [--datasets N]
    python -m tests.benchmarks.selective speed --release FOLDER

Every data set has 10 new normal columns, with correlation 0.5 ** |i - j|, and errors of variance
1. A selected model's true coefficients are those of the noise-free response on its columns.
Intercepts are not counted, since they are not selected. FOLDER holds another version's source.
"""

import argparse
import os
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import pandas as pd
from scipy import special
from scipy.linalg import cholesky, toeplitz

from stepformula import step
from stepformula.selective import conditional_tests

COLUMNS = [f"x{j}" for j in range(1, 11)]
PAIR = np.array([0, 0, 1, 0, 0, 0, -1, 0, 0, 0])
SIGNALS = {"noise": 0 * PAIR, "weak": 0.3 * PAIR, "medium": 1.0 * PAIR, "strong": 3.0 * PAIR}
SEARCHES: dict[str, dict[str, Any]] = {
    "AIC, both": {},
    "AIC, forward": {"direction": "forward"},
    "AIC, backward": {"direction": "backward"},
    "F = 4, both": {"f_enter": 4.0},
}
SEED = 2016
Row = dict[str, str]


class Scenario(NamedTuple):
    """A key of `SEARCHES`, a key of `SIGNALS`, and the number of rows in each data set."""

    search: str
    signal: str
    rows: int = 20

    def heading(self) -> Row:
        return {"Search": self.search, "Signal": self.signal, "Rows": f"{self.rows:,}"}


def draws(scenario: Scenario, datasets: int) -> Iterator[tuple[Any, pd.DataFrame, Any]]:
    """Each data set's generator, its predictors, and its noise-free response."""
    mixing = cholesky(toeplitz(0.5 ** np.arange(10)))
    for number in range(datasets):
        rng = np.random.default_rng([SEED, number])
        x = rng.normal(size=(scenario.rows, 10)) @ mixing
        yield rng, pd.DataFrame(x, columns=COLUMNS), x @ SIGNALS[scenario.signal]


def searches(scenario: Scenario, datasets: int) -> Iterator[tuple[Any, Any]]:
    """Each result that selected something, and its true slopes."""
    for rng, data, mean in draws(scenario, datasets):
        data["y"] = mean + rng.normal(size=scenario.rows)
        result = step("y ~ .", data, **SEARCHES[scenario.search])
        if result.selected:
            design = np.column_stack([np.ones(scenario.rows), data[result.selected]])
            yield result, np.linalg.lstsq(design, mean, rcond=None)[0][1:]


def stacked(tables: list[pd.DataFrame]) -> pd.DataFrame:
    """Return the tables as one, indexed by data set and term."""
    return pd.concat(tables, keys=range(len(tables)), names=["dataset", "term"])


def percent(events: pd.Series) -> str:
    """Return a percentage, with a standard error that allows for dependence within a data set."""
    deviations = (events - events.mean()).groupby("dataset").sum()
    return f"{100 * events.mean():.1f} ± {100 * np.linalg.norm(deviations) / len(events):.1f}"


def rejections(table: pd.DataFrame) -> Row:
    """Return how often the selective and the ordinary tests reject at the 5% level."""
    return {
        "Tests": f"{len(table):,}",
        "Rejected, %": percent(table.p_value < 0.05),
        "Naive, %": f"{100 * (table.naive_p_value < 0.05).mean():.0f}",
    }


def simulate_tests(scenario: Scenario, datasets: int) -> pd.DataFrame:
    """A row for each selected term, with whether the exact test alone rejects it."""
    tables = []
    for result, _ in searches(scenario, datasets):
        table = exact = result.selective_anova()
        if (table.p_value < 0.05).any():
            with mock.patch.object(conditional_tests, "BACKSTOP_FACTOR", 1e300):
                exact = result.selective_anova()
        tables.append(table.assign(exact=exact.p_value < 0.05))
    return stacked(tables)


def simulate_intervals(scenario: Scenario, datasets: int) -> pd.DataFrame:
    """A row for each selected coefficient."""
    tables = []
    for result, truth in searches(scenario, datasets):
        table = result.selective_inference()
        table[["naive_lower", "naive_upper"]] = result.conf_int().to_numpy()
        tables.append(table.drop("Intercept").assign(truth=truth))
    return stacked(tables)


def report_tests(datasets: int = 1500) -> Iterator[Row]:
    """Yield rejection rates: of true nulls under noise, and of two strong real effects."""
    cases = [(Scenario(search, "noise"), datasets) for search in SEARCHES]
    cases += [(Scenario("AIC, both", "noise", 100), datasets // 2)]
    for scenario, count in [*cases, (Scenario("AIC, both", "strong"), datasets // 10)]:
        table = simulate_tests(scenario, count)
        if scenario.signal != "noise":
            table = table.query("term in ('x3', 'x7')")
        alone = {"Exact test alone, %": f"{100 * table.exact.mean():.1f}"}
        yield scenario.heading() | {"Data sets": f"{count:,}"} | rejections(table) | alone


def report_intervals(datasets: int = 400) -> Iterator[Row]:
    """Yield the coverage and width of the intervals under a weak signal."""
    cases = [Scenario(search, "weak") for search in list(SEARCHES)[:3]]
    for scenario in [*cases, Scenario("AIC, both", "weak", 100)]:
        table = simulate_intervals(scenario, datasets)
        naive = table.truth.between(table.naive_lower, table.naive_upper)
        widths = (table.ci_upper - table.ci_lower) / (table.naive_upper - table.naive_lower)
        yield scenario.heading() | {
            "Intervals": f"{len(table):,}",
            "Covered, %": percent(table.truth.between(table.ci_lower, table.ci_upper)),
            "Naive, %": f"{100 * naive.mean():.0f}",
            "Median width / naive": f"{widths.median():.1f}",
            "Infinite, %": f"{100 * np.isinf(widths).mean():.1f}",
        }


def report_terms(datasets: int = 1000) -> Iterator[Row]:
    """Yield the rejection rate, on noise, of factors of 3 and 4 levels and a spline of 3 df."""
    scenario = Scenario("AIC, both", "noise", 24)
    tables = []
    for rng, data, _ in draws(scenario, datasets):
        a, b = (rng.permutation(scenario.rows) % levels for levels in (3, 4))
        data = data.assign(a=a, b=b, y=rng.normal(size=scenario.rows))
        result = step("y ~ C(a) + C(b) + bs(x1, df=3) + x2 + x3", data)
        if set(result.selected) - {"x2", "x3"}:
            tables.append(result.selective_anova().query("df > 1"))
    yield scenario.heading() | rejections(stacked(tables))


def report_families(datasets: int = 250) -> Iterator[Row]:
    """The large-sample version for a GLM, which the library does not offer.

    The likelihood is replaced by its quadratic approximation at the full fit. That is weighted
    least squares of known variance, on which AIC is Cp. Where that search selects the same terms
    as the real one, its selective tests stand in. Elsewhere the data are outside the truncation
    set, and there is no answer.
    """
    for family, rows in [("binomial", 100), ("binomial", 1000), ("poisson", 100)]:
        tables = []
        n_unanswered = 0
        for rng, data, predictor in draws(Scenario("AIC, both", "medium", rows), datasets):
            binary = family == "binomial"
            y = (
                rng.binomial(1, special.expit(predictor))
                if binary
                else rng.poisson(np.exp(predictor))
            )
            result = step("y ~ .", data.assign(y=y), family=family)
            full = step("y ~ .", data.assign(y=y), family=family, start="full", max_steps=0)
            mean = full.fittedvalues.to_numpy()
            weights = mean * (1 - mean) if binary else mean
            working = data.assign(
                y=(special.logit if binary else np.log)(mean) + (y - mean) / weights
            )
            linear = step("y ~ .", working, weights=weights, criterion="cp", scale=1.0)
            if linear.selected != result.selected:
                n_unanswered += 1
            elif {"x3", "x7"} < set(result.selected):
                tables.append(linear.selective_anova().drop(["x3", "x7"]))
        table = stacked(tables)
        yield {
            "Family": family,
            "Rows": f"{rows:,}",
            "No answer, %": f"{100 * n_unanswered / datasets:.0f}",
            "Tests": f"{len(table):,}",
            "Rejected, %": percent(table.p_value < 0.05),
        }


TIMED = """
import time, numpy as np, pandas as pd, scipy.optimize
from stepformula import step
rng = np.random.default_rng(0)
x = rng.normal(size=(1000, 100))
for j in range(1, 100):
    x[:, j] = {rho} * x[:, j - 1] + (1 - {rho} ** 2) ** 0.5 * x[:, j]
data = pd.DataFrame(x).add_prefix("x").assign(y={size} * x[:, ::20].sum(1) + rng.normal(size=1000))
result = step("y ~ .", data)
for scale in {scales}:
    start = time.process_time()
    result.selective_inference(scale=scale)
    print(time.process_time() - start)
print(len(result.selected))
"""


def report_speed(release: Path) -> Iterator[Row]:
    """CPU seconds on 1,000 rows and 100 columns, of which 5 have an effect, on one thread."""

    def timed(folder: Path, **settings: Any) -> list[float]:
        paths = os.environ | {"PYTHONPATH": str(folder), "OPENBLAS_NUM_THREADS": "1"}
        command = [sys.executable, "-c", TIMED.format(**settings)]
        return list(map(float, subprocess.check_output(command, cwd=folder, env=paths).split()))

    for rho, size in [(0.0, 0.0), (0.0, 1.0), (0.5, 0.3)]:
        before, _ = timed(release.resolve(), rho=rho, size=size, scales=[None])
        unknown, known, terms = timed(
            Path(__file__).parents[2], rho=rho, size=size, scales=[None, 1]
        )
        yield {
            "Correlation": f"{rho:g}",
            "Effects": f"{size:g}",
            "Terms selected": f"{terms:.0f}",
            "Other version, s": f"{before:.1f}",
            "Unknown variance, s": f"{unknown:.2f}",
            "Ratio": f"{unknown / before:.2f}",
            "With `scale`, s": f"{known:.2f}",
        }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    reports = {
        "tests": report_tests,
        "intervals": report_intervals,
        "terms": report_terms,
        "families": report_families,
    }
    parser.add_argument("table", choices=[*reports, "speed"])
    parser.add_argument("--datasets", type=int, help="for each scenario")
    parser.add_argument("--release", type=Path, default=Path(), help="to be timed beside this one")
    given = parser.parse_args()
    if given.table == "speed":
        rows = report_speed(given.release)
    else:
        rows = reports[given.table](*filter(None, [given.datasets]))
    for at, row in enumerate(rows):
        if at == 0:
            print(f"| {' | '.join(row)} |\n{'|---' * len(row)}|")
        print(f"| {' | '.join(row.values())} |", flush=True)


if __name__ == "__main__":
    main()
