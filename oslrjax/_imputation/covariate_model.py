"""One covariate's distribution in one cohort, given its other covariates but not the outcome.

It is the semiparametric odds ratio model of Chen, Xie & Qian (2011). The covariate takes only the
values that were observed in this cohort, each with a free probability, so it keeps the cohort's
range and shape. The other covariates tilt those probabilities exponentially. Logistic, multinomial
and normal linear regression are special cases.
"""

from typing import NamedTuple

import numpy as np

from .._runtime import special_functions
from .posterior import Coefficients, Likelihood, draw_categories, normalise

# Neighbouring numbers are tilted together, in at most this many classes.
_CLASSES = 16
# The prior scale of an association is the product of those of its two scores.
_LINEAR, _QUADRATIC, _INDICATOR = 0.7, 0.2, 1.0
# That of a class's own log probability, which is in effect free.
_FLAT = 100.0


class Scores(NamedTuple):
    """The columns through which a covariate enters a model, and the prior scale of each."""

    columns: np.ndarray
    scales: np.ndarray


def make_scores(values: np.ndarray, is_factor: bool) -> Scores:
    """Indicators of levels; for numbers, the normal score of the rank and its square.

    Ranks make the model the same on any scale of a skewed covariate, and give no value leverage.
    """
    levels, codes, counts = np.unique(values, return_inverse=True, return_counts=True)
    if len(levels) <= 2:
        columns = np.eye(len(levels))[codes, 1:]
    elif is_factor:
        columns = np.eye(len(levels))[codes]
    else:
        mid_ranks = (counts.cumsum() - counts / 2) / len(values)
        normal = special_functions(values).ndtri(mid_ranks)[codes]
        normal = (normal - normal.mean()) / normal.std()
        columns = np.column_stack([normal, (normal**2 - 1) / np.sqrt(2)])
        return Scores(columns, np.array([_LINEAR, _QUADRATIC]))
    return Scores(columns - columns.mean(axis=0), np.full(columns.shape[1], _INDICATOR))


class CovariateModel:
    """Values are given by their donors, as positions among the cohort's observed `values`.

    Attributes:
        class_of, by_class: Each observed value's class, and the values in order of their classes.
        class_starts, class_stops: Where each class lies in that order.
        class_scores: Each class's mean scores, shape (classes, scores).
    """

    def __init__(self, values: np.ndarray, is_factor: bool, predictor_scales: np.ndarray) -> None:
        scores = make_scores(values, is_factor)
        self.class_of = np.unique(values, return_inverse=True)[1]
        if not is_factor and self.class_of.max() >= _CLASSES:
            normal = scores.columns[:, 0]
            edges = np.linspace(normal.min(), normal.max(), _CLASSES + 1)[1:-1]
            self.class_of = np.unique(np.searchsorted(edges, normal), return_inverse=True)[1]
        sizes = np.bincount(self.class_of)
        self.by_class = np.argsort(self.class_of, kind="stable")
        self.class_stops = sizes.cumsum()
        self.class_starts = self.class_stops - sizes
        totals = np.add.reduceat(scores.columns[self.by_class], self.class_starts, axis=0)
        self.class_scores = totals / sizes[:, None]
        association_scales = np.outer(scores.scales, predictor_scales).ravel()
        self.coefficients = Coefficients(
            prior_scales=np.append(np.full(len(sizes), _FLAT), association_scales),
            start=np.append(np.log(sizes / sizes.mean()), 0 * association_scales),
        )

    def draw_parameters(
        self, donors: np.ndarray, predictors: np.ndarray, generator: np.random.Generator
    ) -> None:
        """Given every patient's present donor; one with an observed value is their own."""
        classes = self.class_of[donors]
        counts = np.bincount(classes)
        observed = np.append(counts, self.class_scores[classes].T @ predictors)
        self.drawn = self.coefficients.draw(
            lambda coefficients: self._likelihood(coefficients, observed, predictors), generator
        )
        # A normal error in its logarithm would otherwise raise a rare class's mean probability.
        self.drawn[: len(counts)] -= 0.5 / counts
        # Within a class, the donors' probabilities are those of a Bayesian bootstrap.
        weights = generator.gamma(np.bincount(donors)[self.by_class])
        self.cumulative_weights = np.append(0.0, weights.cumsum())

    def draw_donors(
        self, predictors: np.ndarray, count: int, generator: np.random.Generator
    ) -> np.ndarray:
        """`count` independent donors for each patient."""
        classes = draw_categories(self._log_weights(self.drawn, predictors), count, generator)
        starts, stops = self.class_starts[classes], self.class_stops[classes]
        weights = generator.uniform(self.cumulative_weights[starts], self.cumulative_weights[stops])
        positions = np.searchsorted(self.cumulative_weights, weights, "right") - 1
        return self.by_class[np.minimum(positions, stops - 1)]

    def _log_weights(self, coefficients: np.ndarray, predictors: np.ndarray) -> np.ndarray:
        classes, scores = self.class_scores.shape
        associations = coefficients[classes:].reshape(scores, predictors.shape[1])
        return coefficients[:classes] + predictors @ associations.T @ self.class_scores.T

    def _likelihood(
        self, coefficients: np.ndarray, observed: np.ndarray, predictors: np.ndarray
    ) -> Likelihood:
        """An exponential family's, whose statistics are the class and the scores × predictors."""
        chances, log_totals = normalise(self._log_weights(coefficients, predictors))
        scores, (patients, classes) = self.class_scores, chances.shape
        associations = len(observed) - classes
        products = (chances @ scores)[:, :, None] * predictors[:, None, :]
        means = np.hstack([chances, products.reshape(patients, -1)])
        # The statistics' second moments, summed over patients.
        moments = np.diag(np.append(chances.sum(axis=0), np.zeros(associations)))
        mixed = scores[:, :, None] * (chances.T @ predictors)[:, None, :]
        moments[:classes, classes:] = mixed.reshape(classes, -1)
        moments[classes:, :classes] = moments[:classes, classes:].T
        squares = (chances.T[:, None, :] * predictors.T) @ predictors
        pairs = np.tensordot(scores[:, :, None] * scores[:, None, :], squares, axes=(0, 0))
        moments[classes:, classes:] = pairs.swapaxes(1, 2).reshape(associations, associations)
        return Likelihood(
            value=observed @ coefficients - log_totals.sum(),
            score=observed - means.sum(axis=0),
            information=moments - means.T @ means,
        )
