"""validate() on small clinical tables, beside rms's validate(bw = TRUE).

    python -m tests.benchmarks.bootstrap [workload ...]

Needs Rscript with rms. Both repeat a backward search by AIC on 200 resamples. rms approximates the
fit after each removal from the full model's, and we refit. R's time leaves out loading the data.
"""

import io
import subprocess
import tempfile
import warnings
from pathlib import Path

import pandas as pd

from stepformula import StepFormulaWarning, datasets, validate
from tests.benchmarks.rounds import main, median_time, race

VALIDATE_IN_R = """
    suppressMessages(library(rms))
    d <- read.csv("{path}", stringsAsFactors = TRUE)
    once <- function(seed) system.time(capture.output(suppressWarnings({{
        set.seed(seed)
        validate({fit}({formula}, data = d, x = TRUE, y = TRUE), B = 200, bw = TRUE)
    }})))[["elapsed"]]
    cat(median(sapply(1:3, once)))
"""


def run_r(script):
    return subprocess.check_output(["Rscript", "-e", script], text=True)


def beside_rms(frame, formula, family, fit):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "data.csv")
        frame.to_csv(path, index=False)
        frame = pd.read_csv(path)

        def call():
            with warnings.catch_warnings(action="ignore", category=StepFormulaWarning):
                return validate(formula, frame, 200, 0, family=family, direction="backward").table

        call()
        script = VALIDATE_IN_R.format(path=path.as_posix(), fit=fit, formula=formula)
        race(lambda: median_time(call, 3), "rms", lambda: float(run_r(script)), target=1 / 1.5)


def birthwt():
    """logistic, 189 births (Hosmer and Lemeshow 1989, from R's MASS), 8 terms"""
    frame = pd.read_csv(io.StringIO(run_r("write.csv(MASS::birthwt, row.names = FALSE)")))
    frame["race"] = frame.race.map({1: "white", 2: "black", 3: "other"})
    formula = "low ~ age + lwt + race + smoke + ptl + ht + ui + ftv"
    beside_rms(frame, formula, "binomial", "lrm")


def pbc():
    """Cox, the complete rows of the pbc trial, 13 terms"""
    terms = "age sex ascites hepato spiders edema bili albumin copper alk_phos ast protime stage"
    frame = datasets.pbc()
    frame = frame[["time", *terms.split()]].assign(died=1 * (frame.status == "dead")).dropna()
    beside_rms(frame, f"Surv(time, died) ~ {' + '.join(terms.split())}", "cox", "cph")


if __name__ == "__main__":
    main(__doc__, birthwt, pbc)
