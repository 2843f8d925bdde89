"""Draws of a regression's coefficients, without which Rubin's variance would be too small."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_PRIOR_DF = 3
_MOST_STEPS = 50
# Newton's step from within two standard errors ends far nearer the mode than the draw will be.
_CLOSE_ENOUGH = 4.0


class Likelihood(NamedTuple):
    """A concave log-likelihood with its derivatives, at some coefficients."""

    value: float
    score: np.ndarray
    information: np.ndarray


class Coefficients:
    """The state of one regression in a Gibbs sampler.

    Each coefficient has a Student prior with its own scale (Gelman et al. 2008). A small scale
    holds a term near 0 unless the data insist, and any scale keeps it finite under separation.
    """

    def __init__(self, prior_scales: np.ndarray, start: np.ndarray | None = None) -> None:
        self.prior_scales = prior_scales
        self.mode = np.zeros(len(prior_scales)) if start is None else start
        self.precision = prior_scales**-2.0

    def draw(
        self, likelihood: Callable[[np.ndarray], Likelihood], generator: np.random.Generator
    ) -> np.ndarray:
        """From the normal approximation to the posterior at its mode."""
        mode, current = self.mode, self._with_prior(likelihood, self.mode)
        for _ in range(_MOST_STEPS):
            step = np.linalg.solve(current.information, current.score)
            if step @ current.score < _CLOSE_ENOUGH:
                mode = mode + step
                break
            for _ in range(_MOST_STEPS):
                proposed = self._with_prior(likelihood, mode + step)
                if proposed.value > current.value:
                    mode, current = mode + step, proposed
                    break
                step = step / 2
            else:
                break
        root = np.linalg.cholesky(current.information)
        drawn = mode + np.linalg.solve(root.T, generator.standard_normal(len(mode)))
        # Student's law is a normal one whose precision has a gamma distribution.
        rate = (_PRIOR_DF * self.prior_scales**2 + drawn**2) / 2
        self.mode, self.precision = mode, generator.gamma((_PRIOR_DF + 1) / 2, 1 / rate)
        return drawn

    def _with_prior(
        self, likelihood: Callable[[np.ndarray], Likelihood], coefficients: np.ndarray
    ) -> Likelihood:
        # A step that is too long may overflow. Its value is then no higher, and it is halved.
        with np.errstate(all="ignore"):
            value, score, information = likelihood(coefficients)
        return Likelihood(
            value=value - self.precision @ coefficients**2 / 2,
            score=score - self.precision * coefficients,
            information=information + np.diag(self.precision),
        )


def normalise(log_weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's probabilities, and the log of the sum of its weights."""
    highest = log_weights.max(axis=1, keepdims=True)
    weights = np.exp(log_weights - highest)
    totals = weights.sum(axis=1, keepdims=True)
    return weights / totals, (highest + np.log(totals))[:, 0]


def draw_categories(
    log_weights: np.ndarray, count: int, generator: np.random.Generator
) -> np.ndarray:
    """For each row, `count` independent draws of a column, in proportion to its weights."""
    cumulative = normalise(log_weights)[0].cumsum(axis=1)[:, None, :-1]
    return (cumulative <= generator.random((len(log_weights), count, 1))).sum(axis=2)
