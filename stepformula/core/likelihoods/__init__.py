"""The likelihoods that the Newton engine maximises, with one module for each kind of model.

`base` defines the interface, and is the place to start. `glm_family` covers any statsmodels family,
with `barrier` for optima on a boundary, and `glm_closed_forms` has faster code for the commonest.
`risk_sets` computes the sums for `cox`. Every likelihood reads the design through a `ColumnView`.
"""
