"""A calibration curve: the observed values as a smooth function of the predicted.

At each point of a grid it fits a weighted straight line with the tricube kernel (Cleveland 1979),
whose reach takes in two thirds of the original rows or more. Grid and reach are the same in every
resample. The rows are first summed in narrow bins, so a curve costs one pass over them.
"""

from typing import NamedTuple

import numpy as np

from stepformula.core.arrays import Floats

_POINTS, _BINS, _SPAN = 50, 200, 2 / 3


class Smoother(NamedTuple):
    """Where a curve is taken, and how far its kernel reaches there."""

    grid: Floats
    reach: Floats
    edges: Floats  # of the bins

    @classmethod
    def over(cls, predicted: Floats, weights: Floats) -> "Smoother":
        """For the middle 98% of these predictions."""
        usable = np.isfinite(predicted) & (weights > 0)
        order = np.argsort(predicted[usable])
        values, totals = predicted[usable][order], weights[usable][order].cumsum()
        quantiles = values[totals.searchsorted((np.arange(_BINS) + 0.5) / _BINS * totals[-1])]
        grid = np.unique(np.linspace(quantiles[1], quantiles[-2], _POINTS))
        distances = np.abs(quantiles - grid[:, None])
        reach = np.quantile(distances, _SPAN, axis=1) * 1.1
        reach = np.maximum(reach, (grid[-1] - grid[0]) / 3)
        steps = np.linspace(grid[0] - reach[0], grid[-1] + reach[-1], _BINS)
        return cls(grid, np.where(reach > 0, reach, np.inf), np.union1d(quantiles, steps))

    def __call__(self, predicted: Floats, observed: Floats, weights: Floats) -> Floats:
        """The curve on the grid; NaN where no row is within reach."""
        usable = np.isfinite(predicted) & (weights > 0)
        predicted, observed, weights = predicted[usable], observed[usable], weights[usable]
        bins = self.edges.searchsorted(predicted)
        sums = np.array([np.bincount(bins, weights * v) for v in (1.0, predicted, observed)])
        sizes, x, y = sums[:, sums[0] > 0]
        with np.errstate(all="ignore"):
            u = np.clip((x / sizes - self.grid[:, None]) / self.reach[:, None], -1, 1)
            kernel = 1 - np.abs(u * u * u)
            kernel *= kernel * kernel
            kernel /= (kernel @ sizes)[:, None]
            centre = (kernel * u) @ sizes
            u -= centre[:, None]
            spread = (kernel * u * u) @ sizes
            # Where the rows in reach are all but equal, the line is level.
            slope = np.where(spread > 1e-3, (kernel * u) @ y / spread, 0.0)
            return kernel @ y - slope * centre
