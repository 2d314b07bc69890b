"""The likelihood of a statsmodels family, under its short names."""

from stepformula.core.likelihoods.glm import GLM as Likelihood
from stepformula.core.likelihoods.glm import belongs, has_fixed_dispersion, likelihood_for

__all__ = ["Likelihood", "belongs", "has_fixed_dispersion", "likelihood_for"]
