"""Each cell of the table in docs/features.md: a tick works, and a blank is refused."""

import pickle
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import stepformula as sf

rng = np.random.default_rng(0)
DATA = pd.DataFrame(rng.normal(size=(90, 3)), columns=[*"abc"]).assign(n=rng.integers(1, 3, 90))
DATA["y"] = rng.poisson(np.exp(0.5 + DATA.a / 2) * rng.gamma(2, 0.5, 90))
DATA["k"], DATA["time"] = DATA.y.clip(0, 2), rng.exponential(np.exp(DATA.a))
DATA["g"] = np.arange(90) // 9
PARTS = [DATA[:40], DATA[40:]]
IMPUTATIONS = sf.Imputations([DATA, DATA.assign(b=DATA.b.round(1))])
# In the table's order: the start of the formula, the data and the family.
COLUMNS = [
    ("y ~", DATA, None),
    *(("y ~", DATA, family) for family in ("poisson", "quasipoisson", "negbin")),
    *(("k ~", DATA, family) for family in ("ordinal", "multinomial")),
    ("Surv(time, y > 0) ~", DATA, "cox"),
    ("I(y > 1) ~", DATA, "firth"),
    *(("y ~ (1 | g) +", DATA, family) for family in (None, "poisson")),
    ("y ~", PARTS, None),
    ("y ~", sf.Moments.from_frame(DATA), None),
    ("y ~", IMPUTATIONS, None),
]
CLUSTERS = {"cov_type": "cluster", "cov_kwds": {"groups": np.arange(90) // 5}}
CONSTRAINTS = {
    "signs": {"b": "+"},
    "together": ["b", "c"],
    "alternatives": ["a", "b"],
    "max_vif": 5,
}


def _with(*settings):
    return [lambda call, options=options: sf.step(**call | options).bse for options in settings]


def _then(*uses):
    return [lambda call, use=use: use(sf.step(**call)) for use in uses]


def _in_chunks(call):
    return sf.step(**call | {"data": PARTS} if call["data"] is DATA else call).params


# By the start of each row's text: calls that must all work, or all be refused.
ROWS = {
    "step": [*_with({}), lambda call: sf.Stepper(**call).step()],
    "Factors": [lambda call: sf.step(**call | {"formula": call["formula"] + " + C(n):exp(a)"})],
    "weights": _with({"weights": "n"}, {"freq_weights": "n"}, {"subset": "c < 1"}),
    "AIC": _with(*({"criterion": name} for name in ("aic", "aicc", "bic", "ebic", 3))),
    "p": _with({"criterion": "p"}),
    "missing=": _with({"missing": "indicator"}),
    "Cp": _with(*({"criterion": name} for name in ("cp", "adjr2"))),
    "F": _with({"criterion": "f"}),
    "Score": _with({"test": "score"}),
    "HC0": _with({"cov_type": "HC0"}, {"cov_type": "HC1"}, CLUSTERS),
    "HC2": _with({"cov_type": "HC2"}, {"cov_type": "HC3"}),
    "Constraints": _with(CONSTRAINTS),
    "Subsets": [lambda call: sf.best_subsets(**call, criterion="aic", within=4).average().params],
    "validation=": _with({"validation": DATA}),
    "choose=": [
        *_with({"choose": "cv", "cv": 3}),
        lambda call: sf.cross_validate(**call, cv=3),
        lambda call: sf.validate(**call, n_resamples=3, random_state=0),
        lambda call: sf.stability(**call, n_resamples=3, random_state=0),
    ],
    "Selective": _then(lambda r: r.selective_inference(), lambda r: r.selective_anova()),
    "predict": _then(
        lambda r: (r.predict(DATA), r.summary(), r.refit(DATA), r.vif(), pickle.dumps(r))
    ),
    "report": _then(lambda r: (r.report(univariable=True), r.evaluate(DATA))),
    "proportional_hazards": _then(lambda r: r.proportional_hazards()),
    "anova": _then(lambda r: r.anova()),
    "get_prediction": _then(lambda r: r.get_prediction(DATA)),
    "fittedvalues": _then(lambda r: r.fittedvalues),
    "to_statsmodels": _then(lambda r: r.to_statsmodels()),
    "Data": [_in_chunks],
    "Imputed": _with({"data": IMPUTATIONS}),
}
TABLE = (Path(__file__).parents[1] / "docs" / "features.md").read_text(encoding="utf-8")
LINES = [line.split("|")[1:-1] for line in TABLE.splitlines() if line.startswith("|")][2:]


@pytest.mark.slow
@pytest.mark.parametrize("line", LINES, ids=lambda line: re.sub(r"\W+", " ", line[0])[:20])
def test_a_row_of_the_table(line):
    name, columns = re.match(r"\W*([\w=]+)", line[0])[1], list(zip(line[1:], COLUMNS, strict=True))
    if name == "Data":
        columns = columns[:-2]  # moments and imputations are no chunks
    elif name == "Imputed":
        columns = columns[:-3]  # only the kinds of model
    for cell, (start, data, family) in columns:
        call = {"formula": f"{start} force(a) + b + c", "data": data, "family": family}
        if name == "Constraints":
            call["formula"] = f"{start} a + b + c"
        for use in ROWS[name]:
            if cell.strip():
                use(call)
            else:
                with pytest.raises(sf.StepFormulaError):
                    use(call)
