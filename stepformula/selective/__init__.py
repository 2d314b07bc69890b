"""Selective inference: p-values and intervals that allow for a stepwise search of a linear model.

A search selects a term because its estimate came out large, so the ordinary p-value is too small.
The remedy is to condition on the *selection event*: that the search ends with these same terms.

Take one candidate x, a known error variance, and a rule that selects x if |z| > 2. Suppose that
z = 2.5, whose ordinary p-value is P(|Z| > 2.5) = 0.012. Now move the response along a line, so that
the estimate changes and everything independent of it stays fixed. At position t on the line, z is
2.5 + t. The search still selects x where t < -4.5 or t > -0.5, and these positions are the
*truncation set*. Given the selection, the estimate is normal, truncated to that set. The
probability that it exceeds its observed value is the *pivot*, which is uniform if it is computed at
the true coefficient. At a coefficient of zero it is P(Z > 2.5) / P(|Z| > 2) = 0.136, so the
two-sided p-value is 0.27. The 95% interval runs between the coefficients at which the pivot is
0.025 and 0.975. This is the method of Lee, Sun, Sun and Taylor (2016, Annals of Statistics 44,
907-927).

With many candidates, only the truncation set is harder: it is found by retracing the search along
the line. With an unknown variance, the response moves on a circle, and the statistic is a truncated
t or F (Loftus and Taylor 2015, arXiv:1511.01478). docs/selective-inference.md has the assumptions
and the simulations.

In reading order:

inference           the two tables that users ask for
requirements        the searches and fits that are refused
replay              the check that one rule made every step
directions          the direction in which the response moves, for each coefficient or term
conditional_tests   p-values and intervals from the pivots
pivots              the pivots, and how much of each truncation set they need
distributions       normal, t, chi-squared and F probabilities of a union of intervals
root_finding        solving for the ends of the intervals
truncation_set/     finding the truncation sets
"""

from stepformula.selective.inference import selective_anova, selective_inference
from stepformula.selective.requirements import why_unsupported

__all__ = ["selective_anova", "selective_inference", "why_unsupported"]
