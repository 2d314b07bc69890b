"""Average the models of a subset search, with weights from an information criterion.

results       `AveragedResults`, and `average_models`, which makes one
estimates     the weights, and the averaged coefficients with their standard errors
caveats       warnings about coefficients that mean different things in different models
prediction    averaged predictions, their intervals, and survival curves
summary       the printed summary
"""
