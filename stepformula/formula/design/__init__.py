"""The columns of the design matrix: how each term is coded, and which terms may be combined."""
