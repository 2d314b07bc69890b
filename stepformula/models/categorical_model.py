"""The base class of the kinds of model whose response is a class: ordinal and multinomial.

A resample or a training fold may lack some class. A search is then fitted to the classes that are
present, renumbered from 0. Held-out rows are scored with all classes, so each kind's `parameters`
puts an absent class back, with a small probability.
"""

from typing import ClassVar

import numpy as np

from stepformula.core.arrays import Ints
from stepformula.core.likelihoods.base import Likelihood
from stepformula.core.likelihoods.multinomial import MultinomialLikelihood
from stepformula.core.likelihoods.ordinal import OrdinalLikelihood
from stepformula.data.response import RawResponse, Response
from stepformula.data.rows import Rows
from stepformula.data.sample import Sample
from stepformula.errors import InputError
from stepformula.formula.design.design import Design
from stepformula.models.likelihood_model import LikelihoodModel
from stepformula.models.responses.categorical import (
    class_codes,
    read_categorical_response,
    response_classes,
)


class CategoricalModel(LikelihoodModel):
    """A kind of model that gives each row a probability for each of several classes.

    Attributes
    ----------
    likelihood_class
        The kind's likelihood, which is made from the codes, the number of classes, the offset, the
        weights and the frequency weights. A subclass sets it.
    max_classes
        The most classes that the response may have. A subclass sets it.
    """

    likelihood_class: ClassVar[type[MultinomialLikelihood | OrdinalLikelihood]]
    max_classes: ClassVar[int]

    effect_ratio = "odds ratio"
    has_leverage = False
    takes_class_counts = True

    def likelihood_of_codes(self, codes: Ints, n_classes: int, rows: Rows) -> Likelihood:
        """Return the likelihood of rows whose classes have these codes, from 0 to n_classes - 1."""
        _, offset, weights, counts = rows.likelihood_arrays()
        return self.likelihood_class(codes, n_classes, offset, weights, counts)

    def read_response(self, raw: RawResponse) -> Response:
        return read_categorical_response(raw, self.title, self.max_classes)

    def likelihood(self, design: Design, rows: Rows) -> Likelihood:
        """Return the likelihood of these rows under a model of all the response's classes."""
        return self.likelihood_of_codes(class_codes(rows), len(response_classes(design)), rows)

    def search_likelihood(self, sample: Sample, rows: Rows) -> Likelihood:
        """Return the likelihood of these rows under a model of only the classes that they have."""
        present, renumbered_codes = np.unique(class_codes(rows), return_inverse=True)
        if len(present) == 1:
            name = response_classes(sample.design)[present[0]]
            raise InputError(f"These rows have one class, {name!r}, and {self.title} needs two.")
        return self.likelihood_of_codes(renumbered_codes, len(present), rows)

    def present_codes(self, sample: Sample) -> Ints:
        """Return the codes of the classes that occur in a sample, in ascending order."""
        if sample.rows is None:
            return np.arange(len(response_classes(sample.design)))
        return np.flatnonzero(np.bincount(class_codes(sample.rows)))
