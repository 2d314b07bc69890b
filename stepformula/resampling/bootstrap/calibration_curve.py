"""A calibration curve: the observed response as a smooth function of the predicted.

At each point g of a grid, a straight line is fitted by weighted least squares to the nearby rows,
and the curve is the height of that line at g (Cleveland 1979). A row with the prediction x has

    u = (x - g) / bandwidth,    kernel = (1 - |u|**3)**3 for |u| < 1, and otherwise 0.

With means weighted by the kernel and by the rows' own weights, and y the observed response,

    slope = cov(u, y) / var(u),    curve(g) = mean(y) - slope * mean(u).

The grid and the bandwidths are fixed from the original rows, so that the curves of all resamples
can be averaged. The rows are first summed in narrow bins, so a curve costs one pass over them.
"""

from typing import NamedTuple

import numpy as np

from stepformula.core.arrays import Floats

_N_GRID_POINTS = 50
_N_BINS = 200  # of equal weight; as many again are of equal width
_SPAN = 2 / 3  # each kernel covers at least this share of the original rows
_BANDWIDTH_STRETCH = 1.1  # so that the farthest of those rows has a kernel above 0
_MIN_VARIANCE = 1e-3  # of u; nearby predictions that vary less than this cannot fix a slope


class CalibrationSmoother(NamedTuple):
    """A local linear smoother with a fixed grid and fixed bandwidths."""

    grid: Floats  # the predicted values at which the curve is computed
    bandwidths: Floats  # the half-width of the kernel at each of them
    bin_edges: Floats

    @classmethod
    def from_predictions(cls, predicted: Floats, weights: Floats) -> "CalibrationSmoother":
        """Return a smoother whose grid covers the middle 98% of these weighted predictions."""
        usable = np.isfinite(predicted) & (weights > 0)
        order = np.argsort(predicted[usable])
        ascending = predicted[usable][order]
        cumulative_weights = weights[usable][order].cumsum()
        shares = (np.arange(_N_BINS) + 0.5) / _N_BINS
        quantiles = ascending[cumulative_weights.searchsorted(shares * cumulative_weights[-1])]
        grid = np.unique(np.linspace(quantiles[1], quantiles[-2], _N_GRID_POINTS))

        distances = np.abs(quantiles - grid[:, None])
        bandwidths = np.quantile(distances, _SPAN, axis=1) * _BANDWIDTH_STRETCH
        # Even where most predictions are bunched, a kernel reaches across a third of the grid.
        bandwidths = np.maximum(bandwidths, (grid[-1] - grid[0]) / 3)

        even_edges = np.linspace(grid[0] - bandwidths[0], grid[-1] + bandwidths[-1], _N_BINS)
        return cls(
            grid=grid,
            bandwidths=np.where(bandwidths > 0, bandwidths, np.inf),  # 0 if all are predicted alike
            bin_edges=np.union1d(quantiles, even_edges),
        )

    def smooth(self, predicted: Floats, observed: Floats, weights: Floats) -> Floats:
        """Return the curve at each point of the grid; NaN where no row is within the bandwidth.

        The arguments have an entry for each row. The module's docstring gives the formula.
        """
        usable = np.isfinite(predicted) & (weights > 0)
        predicted = predicted[usable]
        observed = observed[usable]
        weights = weights[usable]

        bins = self.bin_edges.searchsorted(predicted)
        sums = np.array([np.bincount(bins, weights * each) for each in (1.0, predicted, observed)])
        is_occupied = sums[0] > 0
        bin_weights, x_sums, y_sums = sums[:, is_occupied]

        with np.errstate(all="ignore"):
            # u and the kernel are (n_grid_points, n_bins).
            u = x_sums / bin_weights - self.grid[:, None]
            u /= self.bandwidths[:, None]
            # The tricube kernel, (1 - min(|u|, 1)³)³, is computed in place to save time.
            kernel = np.abs(u)
            np.minimum(kernel, 1.0, out=kernel)
            kernel *= kernel * kernel  # the cube, quicker than with **
            np.subtract(1.0, kernel, out=kernel)
            kernel *= kernel * kernel
            total = kernel @ bin_weights
            mean_y = kernel @ y_sums / total

            mean_u = (kernel * u) @ bin_weights / total
            u -= mean_u[:, None]
            kernel *= u  # from here on, the kernel times the centred u
            variance_u = (kernel * u) @ bin_weights / total
            covariance = kernel @ y_sums / total
            slope = np.where(variance_u > _MIN_VARIANCE, covariance / variance_u, 0.0)
            return mean_y - slope * mean_u
