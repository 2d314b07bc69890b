"""The linear regression sets of the NIST Statistical Reference Datasets, with every term forced.

`python -m tests.reference.test_nist` prints the digits reached.
"""

from fractions import Fraction
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from stepformula import step

FOLDER = Path(__file__).resolve().parents[3] / "shared" / "data" / "nist"
ENGINES = ("auto", "qr", "sweep")

# The degree of each polynomial, and the correct digits in the worst coefficient when the float64
# design is solved in 80-digit arithmetic: the most that the data's rounding allows.
SETS = {
    "Norris": (1, 14.1),
    "Pontius": (2, 13.5),
    "NoInt1": (1, 14.7),
    "NoInt2": (1, 15.0),
    "Filip": (10, 7.6),
    "Longley": (1, 14.6),
    "Wampler1": (5, 15.0),
    "Wampler2": (5, 13.2),
    "Wampler3": (5, 15.0),
    "Wampler4": (5, 15.0),
    "Wampler5": (5, 15.0),
}

pytestmark = pytest.mark.skipif(not FOLDER.is_dir(), reason="../shared/data/nist is absent")


def fit(name, engine):
    """The result, and the certified coefficients and standard errors."""
    lines = [line.split() for line in (FOLDER / f"{name}.dat").read_text().splitlines()]
    certified = [line[1:] for line in lines[30:59] if line and line[0].lstrip("B").isdigit()]
    frame = pd.DataFrame(np.array([line for line in lines[60:] if line], float))
    frame.columns = lines[59][1:]
    # Correctly rounded powers: on some processors numpy 1.26 misses by one unit in the last
    # place, even for small integers, and that alone costs Wampler5 eight digits.
    for k in range(2, SETS[name][0] + 1):
        frame[f"x{k}"] = [float(Fraction(x) ** k) for x in frame["x"]]
    formula = f"y ~ {0 if name.startswith('NoInt') else 1} + force({' + '.join(frame.columns[1:])})"
    return step(formula, frame, engine=engine), *np.array(certified, float).T


def digits(found, certified):
    """The log relative error of the worst value; absolute where the certified value is 0."""
    assert len(found) == len(certified)
    error = np.abs(np.asarray(found) - certified) / np.where(certified, np.abs(certified), 1)
    return -np.log10(np.maximum(error.max(), 1e-15))


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("name", SETS)
@pytest.mark.filterwarnings("ignore:.*nearly collinear")
def test_certified_values(name, engine):
    result, params, bse = fit(name, engine)
    assert digits(result.params, params) >= SETS[name][1] - 1
    assert digits(result.bse, bse) >= 6


if __name__ == "__main__":
    print("set       exact  " + "  ".join(f"{engine + ' params/bse':>16}" for engine in ENGINES))
    for name, (_, exact) in SETS.items():
        fits = [fit(name, engine) for engine in ENGINES]
        cells = [f"{digits(r.params, b):11.1f}/{digits(r.bse, s):4.1f}" for r, b, s in fits]
        print(f"{name:9} {exact:5.1f}  " + "  ".join(cells))
