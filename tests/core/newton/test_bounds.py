"""Every bound on a pending move holds, against fits made from scratch."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy.special import expit

from stepformula.core.engine import FitStatus
from stepformula.core.likelihoods.cox import CoxLikelihood
from stepformula.core.likelihoods.glm_closed_forms import likelihood_for
from stepformula.core.likelihoods.multinomial import MultinomialLikelihood
from stepformula.core.likelihoods.negative_binomial import NegativeBinomialLikelihood
from stepformula.core.likelihoods.ordinal import OrdinalLikelihood
from stepformula.core.newton import solver
from tests.core.engines import design, engine, groups

KINDS = ["logistic", "rare", "poisson", "probit", "negbin", "cox", "ordinal", "multinomial"]
TERMS = [[1], [2], [3], [4], [5], [6, 7], [8], [9]]


def simulate(kind, seed):
    """Columns that are strong, weak, nearly tied, nearly collinear, skewed, rare and separating."""
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    n = [60, 400, 2000][seed % 3]
    x = rng.normal(size=(n, 9))
    x[:, 1] = x[:, 0] + 10.0 ** -rng.integers(0, 6) * x[:, 1]
    x[:, 3] = np.exp(x[:, 3])
    x[:, 5:7] = rng.choice(3, n, p=[0.6, 0.3, 0.1])[:, None] == [1, 2]
    x[:, 7] = np.arange(n) < rng.integers(1, 6)
    eta = x[:, [0, 2, 4, 5]] @ (rng.choice([0.0, 0.1, 0.5, 1.2], 4) * rng.choice([-1, 1], 4))
    extras = {"weights": rng.uniform(0.2, 3, n), "counts": 1.0 * rng.integers(1, 4, n)}
    extras = extras if seed % 2 else {}
    classes = np.digitize(eta + rng.logistic(size=n), [-1, 0, 1])
    classes[-4:] = range(4)
    if kind in ("ordinal", "multinomial"):
        return x, (OrdinalLikelihood if kind == "ordinal" else MultinomialLikelihood)(
            classes, 4, **extras
        )
    if kind == "negbin":
        return x, NegativeBinomialLikelihood(
            1.0 * rng.poisson(np.exp(eta) * rng.gamma(9, 1 / 9, n)), **extras
        )
    if kind == "cox":
        stop = np.ceil(rng.exponential(np.exp(-eta)) * rng.choice([5, 1e6]))
        extras |= [{}, {"strata": classes % 2}, {"start": np.floor(stop * rng.random(n))}][
            seed // 2 % 3
        ]
        return x, CoxLikelihood(stop, rng.random(n) < 0.7, **extras)
    if kind == "poisson":
        family, y = sm.families.Poisson(), rng.poisson(np.exp(eta - 1))
    else:
        link = sm.families.links.Probit() if kind == "probit" else None
        family, y = sm.families.Binomial(link), rng.random(n) < expit(eta - 5 * (kind == "rare"))
        y[seed % 3 :: n // 3] = True
    return x, likelihood_for(family)(family, 1.0 * y, **extras)


def walk(kind, seed):
    """Make random moves, checking all moves at each. Return how many were left pending."""
    x, likelihood = simulate(kind, seed)
    rng, matrix = np.random.default_rng(seed), design(x)
    inside = rng.random(len(TERMS)) < rng.choice([0, 0.6])
    made = engine(x, likelihood, [c for term in np.flatnonzero(inside) for c in TERMS[term]])
    pending, fits = 0, {}

    def afresh(model):
        if (key := model.tobytes()) not in fits:
            columns = [c for term in np.flatnonzero(model) for c in TERMS[term]]
            fits[key] = solver.fit_design(
                matrix[[0][likelihood.absorbs_intercept :] + columns], likelihood
            )
        return fits[key]

    for _ in range(4):
        assert made.fit().status == afresh(inside).status
        assert made.fit().loss == pytest.approx(afresh(inside).deviance, abs=1e-7)
        for adding in (False, True):
            terms = np.flatnonzero(inside != adding)
            moves = groups(*(TERMS[term] for term in terms))
            scores = (made.score_additions if adding else made.score_removals)(moves, lazy=True)
            pending += scores.pending.sum()
            for at, term in enumerate(terms):
                expected = afresh(inside ^ (np.arange(len(TERMS)) == term))
                assert scores.status[at] == expected.status != FitStatus.DIVERGED
                while scores.pending[at]:
                    assert scores.loss[at] <= expected.deviance + 1e-8
                    if rng.random() < 0.1:
                        break
                    made.refine(moves, scores, adding, at)
                else:
                    assert scores.loss[at] == pytest.approx(expected.deviance, abs=1e-7)
        term = rng.integers(len(TERMS))
        (made.remove if inside[term] else made.add)(np.array(TERMS[term]))
        inside[term] ^= True
    return pending


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_bounds_hold_and_refining_ends_at_the_fit(kind):
    assert sum(walk(kind, seed) for seed in range(3)) > 5
