"""The likelihoods that the Newton engine maximises, one module a kind of model."""
