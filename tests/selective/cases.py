"""Seeded data, and truncation sets found the slow way: by running `step` again."""

import numpy as np
import pandas as pd
import patsy

from stepformula import step
from stepformula.selective.directions import coefficient_directions
from stepformula.selective.truncation_set.lines import Lines
from stepformula.selective.truncation_set.selection_event import SelectionEvent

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


def truncation_sets(result, sigma, centre=None):
    """Each coefficient's intervals on its line or on a circle, and the bounds that they lie in."""
    problem, path = result._problem, result._path
    lines = Lines(problem, coefficient_directions(problem.sample, result._fit), sigma)
    bounds, centres, ones = (-2000.0, 2000.0), None, np.ones(lines.n_lines)
    if centre is not None:
        radius = 0.9999 * np.sqrt(problem.sample.full_fit.loss / sigma**2 + centre**2)
        bounds, centres = (centre - radius, centre + radius), centre * ones
    with np.errstate(all="ignore"):
        event = SelectionEvent(lines, path.rule, path.start, path.terms(), lambda: None)
        curves, *ends = event.truncation_sets(
            np.arange(lines.n_lines), centres, *np.outer(bounds, ones)
        )
    return [np.transpose(ends)[curves == line] for line in range(lines.n_lines)], bounds


def disagreements(formula, data, options, grid, most=None, centre=None):
    """Where reruns contradict the truncation sets, and the number of boundaries tried.

    With a `centre` the response moves on a circle, and the grid is squeezed into it.
    """
    result, sigma = step(formula, data, **options), 1.0
    if centre is not None:
        weights = {name: options[name] for name in options if name.endswith("weights")}
        full = step(formula, data, start="full", max_steps=0, **weights)
        sigma = np.sqrt(full.scale)
    sets, (first, last) = truncation_sets(result, sigma, centre)
    if centre is not None:
        grid = [t for t in grid if first < t < last] + [0.98 * first, 0.98 * last]
    moves, wrong, boundaries = shifts(result, data, options, sigma), [], 0
    for name, intervals, shift in list(zip(result.params.index, sets, moves))[::-1][:most]:
        ends = intervals[(intervals > first) & (intervals < last)]
        beside = 1e-6 * (1 + np.abs(ends))
        boundaries += len(ends)
        for t in [*grid, *(ends - beside), *(ends + beside)]:
            y = data.y + t * shift
            if centre is not None:
                y += full.resid * (np.sqrt(1 + t * (2 * centre - t) / full.df_resid) - 1)
            again = step(formula, data.assign(y=y), **options)
            inside = any(low < t < high for low, high in intervals)
            if inside != (again.selected == result.selected):
                wrong.append((name, t))
    return wrong, boundaries
