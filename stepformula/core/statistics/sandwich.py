"""Sandwich covariances, which hold when the variance is misspecified or rows are clustered.

With s the score of a row and B the inverse information, the covariance is B (sum of s s') B
(White 1980). HC1 scales it by n / (n - k); HC2 and HC3 divide a row's s s' by 1 - h and
(1 - h)², h being its leverage (MacKinnon and White 1985). With clusters, the scores are first
added up within each (Liang and Zeger 1986). A row with a count represents that many rows.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from stepformula.core.arrays import Floats, Ints

SANDWICH_KINDS = ("HC0", "HC1", "HC2", "HC3", "cluster")

# A row whose 1 - leverage is below this is fitted exactly, and has no residual to scale up.
_EXACT_FIT = 1e-10
# A correlation matrix with an eigenvalue below this is singular but for rounding.
_SINGULAR = 1e-14


@dataclass(frozen=True, eq=False)
class SandwichOptions:
    """Which sandwich to use. `correction` is statsmodels' G / (G - 1) * (n - 1) / (n - k)."""

    kind: str  # one of SANDWICH_KINDS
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
    """The scores of a range of rows. A row's score and leverage include its count."""

    rows: slice
    scores: Floats  # (parameters, rows)
    leverage: Floats | None = None


def sandwich_middle(
    robust: SandwichOptions,
    root: Floats,
    blocks: Iterable[RowScores],
    counts: Floats | None = None,
    rank: int | None = None,
) -> Floats:
    """Return the matrix M (k, k) for which the robust covariance is `root @ M @ root.T`.

    Parameters
    ----------
    robust
        The kind of sandwich.
    root : ndarray (parameters, k)
        `root @ root.T` is the inverse information, at the same dispersion as the scores.
    blocks
        The scores of all rows, a range at a time.
    counts : ndarray (n,) or None
        The frequency weights.
    rank
        The model's number of parameters, if that is not k.
    """
    k = root.shape[1]
    clusters = robust.clusters
    nobs = 0.0
    meat = np.zeros((k, k))
    cluster_sums = np.zeros((k, 0 if clusters is None else clusters.max() + 1))

    for rows, scores, leverage in blocks:
        effects = root.T @ scores
        # A row with count c has the score c s and should add c s s', so its square is divided by c.
        divisors = np.ones(effects.shape[1]) if counts is None else counts[rows]
        nobs += divisors.sum()
        if clusters is not None:
            for total, values in zip(cluster_sums, effects):
                np.add.at(total, clusters[rows], values)
            continue
        if robust.needs_leverage:
            if leverage is None:
                raise ValueError(f"{robust.kind} needs leverages, which this model does not have.")
            power = 1 if robust.kind == "HC2" else 2
            remainder = 1 - leverage / divisors  # 1 - h of a single observation
            divisors = divisors * np.where(remainder > _EXACT_FIT, remainder, np.inf) ** power
        effects /= np.sqrt(divisors)
        meat += effects @ effects.T

    rank = k if rank is None else rank
    df_resid = nobs - rank if nobs > rank else np.nan
    if clusters is not None:
        meat = cluster_sums @ cluster_sums.T
        n_clusters = robust.n_clusters
        if robust.correction:
            meat *= (
                n_clusters / (n_clusters - 1) * (nobs - 1) / df_resid if n_clusters > 1 else np.nan
            )
    elif robust.kind == "HC1":
        meat *= nobs / df_resid
    return meat


def wald_statistic(values: Floats, covariance: Floats) -> float:
    """Return the Wald chi-squared that all `values` are 0; NaN if their covariance is singular."""
    standard_errors = np.sqrt(np.abs(covariance.diagonal()))
    if not (np.isfinite(covariance).all() and standard_errors.all()):
        return np.nan
    correlation = covariance / standard_errors / standard_errors[:, None]
    eigenvalues, directions = np.linalg.eigh(correlation)
    if not eigenvalues[0] > _SINGULAR:
        return np.nan
    return float((((values / standard_errors) @ directions) ** 2 / eigenvalues).sum())
