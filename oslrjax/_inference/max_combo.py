"""The max-combo test: the most extreme of several correlated normal statistics."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._protocol import Contrast
from .._runtime import Array, namespace, special_functions
from .._util import Note
from .counts import Comparison, Counts
from .method import Method, Spec
from .statistic import Statistic

_SHARING = 8
# The base-2 logarithms of the numbers of points.
_IN_A_BATCH, _ALONE = 10, 17


@dataclass(frozen=True)
class MaxCombo(Method):
    """It combines the components of another method's contrast."""

    inner: Method
    title = "max-combo test"

    def __post_init__(self) -> None:
        for name in ("name", "options", "requires", "keeps_to_controls", "checks_model"):
            object.__setattr__(self, name, getattr(self.inner, name))

    def contrast(self, spec: Spec, comparison: Comparison) -> Contrast:
        return self.inner.contrast(spec, comparison)

    def statistic(
        self, spec: Spec, counts: Counts, comparison: Comparison, log_ratio: Any
    ) -> Statistic:
        z, covariance = spec.components(counts, log_ratio)
        points = _ALONE if comparison.reference.on_host else _IN_A_BATCH
        extreme = z[namespace(z).argmax(abs(z))] + 0 * z.sum()
        return Statistic(extreme, max_combo_pvalues(z, covariance, points))

    def each_tails(self, spec: Spec, counts: Counts, log_ratio: Any) -> list[Array]:
        """The p-values that each component would give if it were the most extreme."""
        z, covariance = spec.components(counts, log_ratio)
        return [max_combo_pvalues(0 * z + own, covariance, _ALONE) for own in z]

    def sentences(self, spec: Spec) -> list[str]:
        return self.inner.sentences(spec)

    def details(self, spec: Spec) -> list[str]:
        return [self.title, *self.inner.details(spec)[1:]]

    def caveats(self, *given: Any) -> list[Note]:
        return self.inner.caveats(*given)


@functools.cache
def _points(dimension: int, log2_count: int) -> tuple[np.ndarray, np.ndarray]:
    from scipy.special import ndtri
    from scipy.stats import qmc

    uniform = qmc.Sobol(dimension + 1, seed=0).random_base2(log2_count).T + 2.0**-32
    # The first coordinate is taken at the middles of its strata, as each value costs a quantile.
    strata = 2**log2_count // _SHARING
    return (np.arange(strata) + 0.5) / strata, ndtri(uniform[1:, np.argsort(uniform[0])])


def max_combo_pvalues(z: Array, covariance: Array, log2_points: int) -> Array:
    """The p-values for "less", "greater" and "two-sided".

    P(any Z_k > c) = Σ_k P(Z_k > c) E[1 / #{j: Z_j > c} | Z_k > c], and the expectation is taken on
    fixed quasi-random points. Unlike 1 − Φ_k(c), this keeps its relative accuracy in the tail, and
    it allows the singular correlation that Fleming-Harrington weights have.
    """
    xp, special = namespace(z), special_functions(z)
    sd = covariance.diagonal() ** 0.5
    correlation = xp.nan_to_num(covariance / (sd[:, None] * sd[None, :]))
    values, vectors = xp.linalg.eigh(correlation)
    uniform, normal = _points(len(z), log2_points)
    draws = (vectors * xp.sqrt(xp.maximum(values, 0.0))) @ vectors.T @ normal

    def exceeding(threshold: Array, both: bool) -> Array:
        tail = special.ndtr(-threshold)
        beyond = xp.repeat(-special.ndtri(xp.maximum(tail * uniform, 1e-300)), _SHARING)
        total = 0.0
        for k in range(len(z)):
            given = draws + correlation[:, k, None] * (beyond - draws[k])
            count = ((xp.abs(given) if both else given) > threshold).sum(axis=0)
            total += xp.mean(1 / xp.maximum(1.0 * count, 1.0))
        return xp.minimum((1 + both) * tail * total, 1.0)

    sides = [(-z.min(), False), (z.max(), False), (xp.abs(z).max(), True)]
    return xp.stack([exceeding(*side) for side in sides])
