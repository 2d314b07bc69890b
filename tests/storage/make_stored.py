"""Writes the stored pickles of the current format, and what statsmodels says they must give.

    python -m tests.storage.make_stored

Run it with the newest dependencies and with the oldest: each writes its own file. The files of a
format that has been released are never written again.
"""

import lzma
import pickle
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from patsy import EvalEnvironment
from sklearn.model_selection import LeaveOneOut

import stepformula as sf
from stepformula.storage.migrations import VERSION
from tests.firth import cases as firth
from tests.missing.cases import imputed, incomplete
from tests.mixed import cases as mixed
from tests.models.cases import arguments
from tests.storage import cases, own, values

FOLDER = Path(__file__).with_name("stored")
# patsy has no poly(), so these are other spellings of the same span.
_SAME_SPAN = {"polynomials": "np.log(y) ~ x + I(x**2) + I(x**3) + u + I(u**2) + z + w"}
_FAMILIES = {"binomial": sm.families.Binomial(), "poisson": sm.families.Poisson()}
_OWN = "y ~ damped(x) + shift(z) + Decorated(u)"


def _refit(formula, data, options, names):
    if "freq_weights" in options:
        data = data.loc[data.index.repeat(data[options["freq_weights"]])]
    weights = data[options["weights"]] if "weights" in options else np.ones(len(data))
    given = {"eval_env": EvalEnvironment([{**names, "np": np}])}
    if "family" not in options:
        return smf.wls(formula, data, weights=weights, **given).fit()
    family = _FAMILIES.get(options["family"], options["family"])
    model = smf.glm(
        formula, data, family=family, var_weights=weights, **given, **_offset(data, options)
    )
    return model.fit(tol=1e-13)


def _offset(data, options):
    return {"offset": np.log(data["w"])} if options.get("family") == "poisson" else {}


def _expected(result, formula, options, names):
    """Of the result, only the choice of terms and rows is used."""
    data, new = cases.sample().loc[result.resid.index], cases.new_rows().dropna()
    fit = _refit(formula, data, options, names)
    return {
        "new": new.to_dict("list"),
        "predictions": fit.predict(new, **_offset(new, options)).tolist(),
        "fittedvalues": fit.predict(data, **_offset(data, options)).tolist(),
        "scale": float(fit.scale),
        "df_resid": float(fit.df_resid),
    }


def models():
    """By name: a pickled result, and what a statsmodels fit of its model gives."""
    found = {}
    for case, (_, options) in cases.CASES.items():
        result = cases.run(case)
        formula = _SAME_SPAN.get(case, result.formula)
        found[case] = pickle.dumps(result), _expected(result, formula, options, cases.NAMES)
    result = sf.step(_OWN, cases.sample(), start="full", max_steps=0, eval_env=vars(own))
    found["own"] = pickle.dumps(result), _expected(result, _OWN, {}, vars(own))
    return found


def on_hald():
    """The tests hold the published figures for these."""
    hald = sf.datasets.hald()
    results = {
        "step": sf.step("y ~ .", hald, f_enter=4),
        "chosen": sf.step("y ~ .", hald, criterion=0, choose="cv1se", cv=LeaveOneOut()),
        "chunks": sf.step("y ~ .", lambda: iter([hald[:6], hald[6:]]), f_enter=4),
        "from moments": sf.step("y ~ .", sf.Moments.from_frame(hald), f_enter=4),
        "moments": sf.Moments.from_frame(hald),
        "subsets": sf.all_subsets("y ~ .", hald),
        "averaged": sf.all_subsets("y ~ .", hald).average("aicc", count_variance=True),
        "optimism": sf.validate("y ~ force(x1 + x2) + x3", hald, 20, random_state=0, f_enter=4),
        "validation": sf.cross_validate("y ~ force(x1) + x2", hald, cv=LeaveOneOut()),
        "stability": sf.stability(
            "y ~ force(x1 + x2) + x3", hald, f_enter=4, n_resamples=20, random_state=0
        ),
    }
    return {name: pickle.dumps(result) for name, result in results.items()}


def on_values():
    """By name: a pickled model of a table that has one kind of index, column or level."""
    return {
        name: pickle.dumps(sf.step(formula, data, start="full", max_steps=0))
        for name, (formula, data) in values.TABLES.items()
    }


def of_kinds():
    """By name: a search whose figures in R the tests have, pickled whole and without its rows."""
    found = {}
    for name in ("heart strata", "warpbreaks", "housing ordinal", "housing", "esoph qaic"):
        formula, data, options = arguments(name)
        result = sf.step(formula, data, **options)
        whole = pickle.dumps(result)
        result.remove_data()
        found[name] = whole, pickle.dumps(result)
    return found


def since_format_3():
    """By name: a result, mostly without its rows, that holds something new in format 3."""
    small = pd.read_csv(Path(__file__).parents[1] / "formula" / "small.csv")
    hald, whole = sf.datasets.hald(), {"start": "full", "max_steps": 0}
    imputations = sf.Imputations(table[[*"yxz"]] for table in imputed(rows=60))
    results = {
        "rcs": sf.step("y ~ rcs(b, 4)", small, **whole),
        "use_t": sf.step(smf.ols("y ~ x1 + x2", hald).fit(cov_type="HC1"), max_steps=0),
        "level counts": sf.step("y ~ x2 + x2:I(x1 > 7)", hald, **whole),
        "indicator": sf.step("y ~ x + g", incomplete(60), missing="indicator", **whole),
        "pooled, no rows": sf.step("y ~ x + z", imputations, **whole),
        "weights column": sf.step("y ~ x1", hald, weights="x2"),
    }
    for result in results.values():
        result.remove_data()
    results["imputations"] = imputations
    results["refit"] = sf.step("y ~ .", hald, criterion="bic").refit(hald[:9])
    results["report"] = sf.step("y ~ x1 + x2", hald).report(univariable=True)
    results["pooled"] = sf.step("y ~ x + z", imputations, **whole)
    results["class counts"] = sf.step("cbind(x1, x2, x3) ~ 1", hald, family="multinomial")
    return {name: pickle.dumps(result) for name, result in results.items()}


def mixed_and_firth():
    """By name: a result whose figures in R the tests have, pickled whole and without its rows."""
    results = {"firth": firth.fit_all("HG ~ NV + PI + EH", firth.load("endometrial"))}
    for name, options in {
        "sleepstudy": {},
        "cbpp": {"family": "binomial"},
        "carrots": {"direction": "backward", "p_remove": 0.05, "reduce_random": True},
    }.items():
        case = mixed.REFERENCE[name]
        results[name] = sf.step(case["formula"], mixed.load(name), **options)

    found = {}
    for name, result in results.items():
        whole = pickle.dumps(result)
        result.remove_data()
        found[name] = whole, pickle.dumps(result)
    case = mixed.REFERENCE["cbpp"]
    one_model = sf.all_subsets(
        case["formula"], mixed.load("cbpp"), force="period", family="binomial"
    )
    average = one_model.average()
    average.remove_data()
    found["average"] = pickle.dumps(average)
    found["report"] = pickle.dumps(results["sleepstudy"].report())
    return found


if __name__ == "__main__":
    path = FOLDER / f"format{VERSION}-pandas{pd.__version__[0]}.pickle.xz"
    if path.exists():
        sys.exit(f"{path.name} exists. If its format was never released, delete it first.")
    FOLDER.mkdir(exist_ok=True)
    stored = {"models": models(), "hald": on_hald(), "values": on_values(), "kinds": of_kinds()}
    stored["since format 3"] = since_format_3()
    stored["mixed and firth"] = mixed_and_firth()
    path.write_bytes(lzma.compress(pickle.dumps(stored, 4)))
