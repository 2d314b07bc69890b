"""Seeded data, and truncation sets found the slow way: by running `step` again."""

import numpy as np
import pandas as pd
import patsy

from stepformula import step
from stepformula.inference.selective.inference import _positions

NUMERIC = "y ~ x0 + x1 + x2 + x3 + x4"
FACTORS = "y ~ x0 + x1 + x2 + a + b + a:b + x0:a"


def frame(seed, rows=60, columns=5):
    """Correlated columns and two factors, with effects near the size that gets selected."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(rows, columns)) + 0.8 * rng.normal(size=(rows, 1)) + 0.5
    data = pd.DataFrame(x, columns=[f"x{j}" for j in range(columns)])
    a, b = rng.permutation(rows) % 3, rng.permutation(rows) % 2
    data["a"], data["b"] = np.array(list("pqr"))[a], np.array(list("uv"))[b]
    data["w"], data["k"] = rng.uniform(0.3, 3, rows), rng.integers(1, 4, rows)
    signal = 0.3 * x[:, 0] - 0.3 * x[:, 1] + 0.5 * (a == 1) + (a == 2) * (0.7 * b + 0.3 * x[:, 0])
    return data.assign(y=signal + rng.normal(size=rows))


def shifts(result, data, options, sigma):
    """For each coefficient, the change in y that raises it by one standard error."""
    x = np.asarray(patsy.dmatrices(result.formula, data)[1])
    weights = np.ones(len(data))
    for name in {"weights", "freq_weights"} & set(options):
        weights = weights * data[options[name]].to_numpy()
    inverse = np.linalg.pinv(x * np.sqrt(weights)[:, None])
    covariance = inverse @ inverse.T
    return (sigma * x @ covariance / np.sqrt(covariance.diagonal())).T


def disagreements(formula, data, options, grid, sigma=1.0, most=None):
    """Where reruns contradict the truncation sets, and the number of boundaries tried."""
    result = step(formula, data, **options)
    sets = _positions(result._problem, result._fit, result._path, sigma)
    moves, wrong, boundaries = shifts(result, data, options, sigma), [], 0
    for name, intervals, shift in list(zip(result.params.index, sets, moves))[::-1][:most]:
        ends = np.array([end for pair in intervals for end in pair if abs(end) < 2000])
        beside = 1e-6 * (1 + np.abs(ends))
        boundaries += len(ends)
        for t in [*grid, *(ends - beside), *(ends + beside)]:
            again = step(formula, data.assign(y=data.y + t * shift), **options)
            inside = any(low < t < high for low, high in intervals)
            if inside != (again.selected == result.selected):
                wrong.append((name, t))
    return wrong, boundaries
