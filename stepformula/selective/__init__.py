"""P-values and intervals that allow for a stepwise search."""

from stepformula.selective.inference import selective_anova, selective_inference
from stepformula.selective.requirements import obstacle

__all__ = ["obstacle", "selective_anova", "selective_inference"]
