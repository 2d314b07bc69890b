"""The kinds of model, one module each.

To add a kind, write a module here with a subclass of `Model`, and enter the class in
`families.KINDS`. Start from the base class that does the most for it:

- `RowModel`, for independent rows with one linear predictor each;
- `CategoricalModel`, for a response of classes;
- `LikelihoodModel`, for any other likelihood, which is written in `core/likelihoods/`.

A kind that reports statistics of its own also subclasses `ModelFit`.
"""
