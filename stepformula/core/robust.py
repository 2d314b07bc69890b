"""Sandwich covariances, which hold when the variance is misspecified or rows are clustered.

With s the score of a row and B the inverse information, the covariance is B (sum of s s') B
(White 1980). HC1 scales it by n / (n - k); HC2 and HC3 divide a row's s s' by 1 - h and
(1 - h)², h being its leverage (MacKinnon and White 1985). With clusters, the scores are first
added up within each (Liang and Zeger 1986). A row with a count stands for that many rows.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from stepformula.core.arrays import Floats, Ints

KINDS = ("HC0", "HC1", "HC2", "HC3", "cluster")


@dataclass(frozen=True, eq=False)
class Robust:
    """Which sandwich to use. `correction` is statsmodels' G / (G - 1) * (n - 1) / (n - k)."""

    kind: str  # one of KINDS
    clusters: Ints | None = None  # a code from 0 for each row, if the kind is "cluster"
    correction: bool = True

    @property
    def needs_leverage(self) -> bool:
        """Whether the sandwich exists only for models whose rows have a leverage."""
        return self.kind in ("HC2", "HC3")

    @cached_property
    def n_clusters(self) -> int:
        """The number of clusters that have rows."""
        return 0 if self.clusters is None else int(np.count_nonzero(np.bincount(self.clusters)))


class RowScores(NamedTuple):
    """The scores of a range of rows. Both figures are totals over a row's count."""

    rows: slice
    scores: Floats  # (parameters, rows)
    leverage: Floats | None = None


def sandwich(
    robust: Robust,
    root: Floats,
    blocks: Iterable[RowScores],
    counts: Floats | None = None,
    rank: int | None = None,
) -> Floats:
    """The matrix M for which the robust covariance is `root @ M @ root.T`.

    `root` is (parameters, k), and `root @ root.T` is the inverse information.
    The scores and the information must be at the same dispersion.
    `rank` is the model's number of parameters, if that is not k.
    """
    k, clusters, nobs = root.shape[1], robust.clusters, 0.0
    meat = np.zeros((k, k))
    sums = np.zeros((k, 0 if clusters is None else clusters.max() + 1))
    for rows, scores, leverage in blocks:
        effects = root.T @ scores
        copies = np.ones(effects.shape[1]) if counts is None else counts[rows]
        nobs += copies.sum()
        if clusters is not None:
            for total, values in zip(sums, effects):
                np.add.at(total, clusters[rows], values)
            continue
        if robust.needs_leverage:
            if leverage is None:
                raise ValueError(f"{robust.kind} needs leverages, which this model does not have.")
            # A row that is fitted exactly has no residual to scale up.
            left = 1 - leverage / copies
            copies = copies * np.where(left > 1e-10, left, np.inf) ** (int(robust.kind[2]) - 1)
        effects /= np.sqrt(copies)
        meat += effects @ effects.T
    rank = k if rank is None else rank
    freedom = nobs - rank if nobs > rank else np.nan
    if clusters is not None:
        meat, count = sums @ sums.T, robust.n_clusters
        if robust.correction:
            meat *= count / (count - 1) * (nobs - 1) / freedom if count > 1 else np.nan
    elif robust.kind == "HC1":
        meat *= nobs / freedom
    return meat


def wald(values: Floats, covariance: Floats) -> float:
    """The chi-squared statistic that these are all 0; NaN if their covariance is singular."""
    errors = np.sqrt(np.abs(covariance.diagonal()))
    if not (np.isfinite(covariance).all() and errors.all()):
        return np.nan
    spread, directions = np.linalg.eigh(covariance / errors / errors[:, None])
    return (
        float((((values / errors) @ directions) ** 2 / spread).sum())
        if spread[0] > 1e-14
        else np.nan
    )
