"""P-values and intervals that allow for a stepwise search."""

from stepformula.inference.selective.inference import selective_anova, selective_inference
from stepformula.inference.selective.refusals import obstacle

__all__ = ["obstacle", "selective_anova", "selective_inference"]
