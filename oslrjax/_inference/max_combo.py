"""The max-combo test: the most extreme of several weighted tests' Z.

Its p-value is from their joint normal law, whose covariance includes the reference's error, which
they share. It is integrated on fixed quasi-random points, so it needs no seed.
"""

import functools
from dataclasses import dataclass

import numpy as np

from .._protocol import Contrast
from .._runtime import Array, Scalar, eigh, namespace, special_functions
from .._util import Note
from .counts import Comparison, Counts
from .interface import Method, Spec
from .statistic import Statistic

# The base-2 logarithms of the numbers of points: 1,024 in a simulation and 131,072 in an analysis.
_IN_SIMULATION, _IN_ANALYSIS = 10, 17
# This many points share each value of the first coordinate, as each value costs a quantile.
_POINTS_PER_STRATUM = 8


@dataclass(frozen=True)
class MaxCombo(Method):
    """It combines the components of an `inner` method's contrast, and is otherwise that method."""

    inner: Method
    title = "max-combo test"

    def __post_init__(self) -> None:
        for name in ("name", "options", "requires", "keeps_to_controls", "checks_model"):
            object.__setattr__(self, name, getattr(self.inner, name))

    def contrast(self, spec: Spec, comparison: Comparison) -> Contrast:
        return self.inner.contrast(spec, comparison)

    def statistic(
        self, spec: Spec, counts: Counts, comparison: Comparison, log_ratio: Scalar
    ) -> Statistic:
        z, covariance = spec.components(counts, log_ratio)
        log2_points = _IN_ANALYSIS if comparison.curve.on_host else _IN_SIMULATION
        # The second term makes it NaN if any component is.
        extreme = z[namespace(z).argmax(abs(z))] + 0 * z.sum()
        return Statistic(extreme, pvalues=max_combo_pvalues(z, covariance, log2_points))

    def each_tails(self, spec: Spec, counts: Counts, log_ratio: Scalar) -> list[Array]:
        """The p-values that each component would give if it were the most extreme."""
        z, covariance = spec.components(counts, log_ratio)
        return [max_combo_pvalues(np.full_like(z, each), covariance, _IN_ANALYSIS) for each in z]

    def sentences(self, spec: Spec) -> list[str]:
        return self.inner.sentences(spec)

    def details(self, spec: Spec) -> list[str]:
        return [self.title, *self.inner.details(spec)[1:]]

    def caveats(
        self, spec: Spec, contrast: Contrast, counts: Counts, is_primary: bool
    ) -> list[Note]:
        return self.inner.caveats(spec, contrast, counts, is_primary)


@functools.cache
def _make_points(dimension: int, log2_points: int) -> tuple[np.ndarray, np.ndarray]:
    """The middles of equal strata of (0, 1), and Sobol points as normal scores in their order."""
    from scipy.special import ndtri
    from scipy.stats import qmc

    uniform = qmc.Sobol(dimension + 1, seed=0).random_base2(log2_points).T + 2.0**-32
    strata = 2**log2_points // _POINTS_PER_STRATUM
    return (np.arange(strata) + 0.5) / strata, ndtri(uniform[1:, np.argsort(uniform[0])])


def max_combo_pvalues(z: Array, covariance: Array, log2_points: int) -> Array:
    """The p-values for "less", "greater" and "two-sided".

    P(any Z_k > c) = Σ_k P(Z_k > c) E[1 / #{j: Z_j > c} | Z_k > c], as in Owen, Maximov & Chertkov
    (2019). Unlike 1 − Φ_k(c), this keeps its relative accuracy in the tail, and it allows the
    singular correlation that Fleming-Harrington weights have.
    """
    xp, special = namespace(z), special_functions(z)
    sd = covariance.diagonal() ** 0.5
    correlation = xp.nan_to_num(covariance / (sd[:, None] * sd[None, :]))
    eigenvalues, eigenvectors = eigh(correlation)
    uniform, normal = _make_points(len(z), log2_points)
    draws = (eigenvectors * xp.sqrt(xp.maximum(eigenvalues, 0.0))) @ eigenvectors.T @ normal

    def chance_of_any(threshold: Array, sides: int) -> Array:
        tail = special.ndtr(-threshold)
        beyond = xp.repeat(-special.ndtri(xp.maximum(tail * uniform, 1e-300)), _POINTS_PER_STRATUM)
        total = 0.0
        for k in range(len(z)):
            # All components, given that the k-th is beyond the threshold.
            conditional = draws + correlation[:, k, None] * (beyond - draws[k])
            exceeding = ((xp.abs(conditional) if sides == 2 else conditional) > threshold).sum(
                axis=0
            )
            total += xp.mean(1 / xp.maximum(1.0 * exceeding, 1.0))
        return xp.minimum(sides * tail * total, 1.0)

    less, greater = chance_of_any(-z.min(), sides=1), chance_of_any(z.max(), sides=1)
    return xp.stack([less, greater, chance_of_any(xp.abs(z).max(), sides=2)])
