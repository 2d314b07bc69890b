"""Mixed models beside R's lme4 and lmerTest, in one run.

    python -m tests.benchmarks.mixed [workload ...]

Needs Rscript with lme4 and lmerTest. Our time is that of the whole call, from a DataFrame that
`read_csv` returned to selected, params, bse and history: the median of several calls. R's is that
of its first fit and any search, with the data and the packages already loaded.
"""

import subprocess
import tempfile
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from stepformula import step
from tests.benchmarks.rounds import main, median_time, race, search
from tests.benchmarks.stepwise import correlated

FOLDER = tempfile.TemporaryDirectory()
TABLE = Path(FOLDER.name) / "table.csv"


def run_r(code):
    script = f"suppressMessages({{library(lme4); library(lmerTest)}}); path <- '{TABLE}'; {code}"
    return subprocess.run(
        ["Rscript", "-e", script], capture_output=True, text=True, check=True
    ).stdout


def time_r(work, answer, check):
    """Time R's `work` on the table `d`, and pass the words that `answer` prints to `check`."""
    output = run_r(
        "d <- read.csv(path, stringsAsFactors = TRUE); "
        f"cat(system.time(result <- {work})[['elapsed']], {answer})"
    )
    seconds, *words = output.split()
    check(words)
    return float(seconds)


def through_csv(frame):
    frame.to_csv(TABLE, index=False)
    return pd.read_csv(TABLE)


def simulate(rows, columns, n_groups, effect):
    """Correlated columns, of which 8 have this effect, and the linear predictor with groups."""
    frame = correlated(rows, columns, 8).drop(columns="y")
    rng = np.random.default_rng(1)
    groups = rng.integers(n_groups, size=rows)
    eta = effect * frame.iloc[:, : columns // 8 * 8 : columns // 8].sum(axis=1)
    return frame.assign(g=groups), eta + 0.7 * rng.normal(size=n_groups)[groups], rng


def backward_by_p(random, add_effects):
    frame, eta, rng = simulate(20_000, 25, 500, effect=0.3)
    formula = f"y ~ {' + '.join(frame.columns[:-1])} + {random}"
    frame["h"] = rng.integers(100, size=len(frame))
    frame = through_csv(frame.assign(y=eta + add_effects(frame, rng) + rng.normal(size=len(frame))))
    ours = search(formula, frame, direction="backward", p_remove=0.05)

    def check(terms):
        assert set(terms) == set(ours()), f"R differs in {set(terms) ^ set(ours())}"

    work = f"step(lmer({formula}, d), reduce.random = FALSE)"
    answer = "rownames(result$fixed)[result$fixed$Eliminated == 0]"
    race(partial(median_time, ours, 5), "lmerTest", partial(time_r, work, answer, check), 1 / 50)


def intercepts():
    """Backward by p on 20,000 x 25, with (1 | g) of 500 levels."""
    backward_by_p("(1 | g)", lambda frame, rng: 0.0)


def slopes():
    """The same with (1 + x0 | g)."""
    backward_by_p("(1 + x0 | g)", lambda frame, rng: 0.4 * rng.normal(size=500)[frame.g] * frame.x0)


def crossed():
    """The same with 500 levels crossed with 100."""
    backward_by_p("(1 | g) + (1 | h)", lambda frame, rng: 0.5 * rng.normal(size=100)[frame.h])


def insteval():
    """One ML fit of InstEval: 73,421 rows, with 2,972 levels crossed with 1,128."""
    run_r("write.csv(transform(InstEval, dept = paste0('d', dept)), path, row.names = FALSE)")
    frame = pd.read_csv(TABLE)
    formula = "y ~ service * dept + (1 | s) + (1 | d)"
    options = {"start": "full", "max_steps": 0, "reml": False}
    deviance = step(formula, frame, **options).deviance

    def check(words):
        assert abs(float(words[0]) - deviance) < 1e-3, (words, deviance)

    work = f"lme4::lmer({formula}, d, REML = FALSE)"
    in_r = partial(time_r, work, "sprintf('%.5f', deviance(result))", check)
    race(partial(median_time, search(formula, frame, **options), 3), "lme4", in_r, 1 / 2)


def logistic():
    """A whole backward logistic search of 5,000 x 15 with 200 groups, beside one glmer fit."""
    frame, eta, rng = simulate(5_000, 15, 200, effect=0.3)
    formula = f"y ~ {' + '.join(frame.columns[:-1])} + (1 | g)"
    frame = through_csv(frame.assign(y=1 * (eta + rng.logistic(size=len(frame)) > 0)))
    options = {"family": "binomial", "direction": "backward"}
    deviance = step(formula, frame, **options).history.deviance[0]

    def check(words):
        assert abs(float(words[0]) - deviance) < 0.01, (words, deviance)

    in_r = partial(time_r, f"glmer({formula}, d, binomial)", "-2 * logLik(result)", check)
    race(partial(median_time, search(formula, frame, **options), 3), "glmer", in_r, 1 / 2)


def memory():
    """The working memory of a search of 5 columns, as the rows and the levels grow together."""
    for random in ("(1 | g)", "(1 + x0 | g)", "(1 | school/g)"):
        per_row = []
        for rows in (100_000, 1_000_000):
            rng = np.random.default_rng(0)
            frame = pd.DataFrame(rng.normal(size=(rows, 5))).add_prefix("x")
            frame["g"] = rng.integers(rows // 10, size=rows)
            frame["school"] = frame.g // 4
            effects = rng.normal(size=(3, rows))
            frame["y"] = effects[0, frame.g] + effects[1, frame.school] + rng.normal(size=rows)
            frame["y"] += (1 + effects[2, frame.g] / 2) * frame.x0
            tracemalloc.start()
            search(f"y ~ x0 + x1 + x2 + x3 + x4 + {random}", frame, direction="backward")()
            per_row.append(f"{tracemalloc.get_traced_memory()[1] / rows:.0f}")
            tracemalloc.stop()
        print(f"  {random}: {' and '.join(per_row)} bytes a row, at 100,000 and 1,000,000 rows")


if __name__ == "__main__":
    main(__doc__, intercepts, slopes, crossed, insteval, logistic, memory)
