"""P-values and intervals that allow for a stepwise search (Lee, Sun, Sun and Taylor 2016)."""

from stepformula.inference.selective.inference import obstacle, selective_inference

__all__ = ["obstacle", "selective_inference"]
