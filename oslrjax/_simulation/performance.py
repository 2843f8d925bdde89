"""The performance of estimates: bias, standard errors, mean squared error and coverage.

The measures and their Monte Carlo errors are those of Morris, White & Crowther (2019), "Using
simulation studies to evaluate statistical methods". All follow from a few sums over the runs, so
memory does not grow with their number. The sums are exact integers, so that neither the size of
the chunks nor their order can change a result's last digit.
"""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self, TypeAlias

import numpy as np

from .._inference import ALTERNATIVES, Measured, Statistic
from .._models import Domain
from .._util import InputError, option
from .rejections import count_by_level, find_level

# The columns of a table, by name.
Columns: TypeAlias = dict[str, Sequence[object] | np.ndarray]

MEASURES = ("bias", "empirical_se", "model_se", "mse", "coverage")
_TWO_SIDED = ALTERNATIVES.index("two-sided")
# A larger error or standard error counts as a failure, since its fourth power could overflow.
_LARGEST = 1e70
# A float's mantissa has 53 bits and its exponent is at least −1073, so it is a multiple of 2^−1126.
_MANTISSA_BITS, _FRACTION_BITS = 53, 1126


class Scale(NamedTuple):
    """The scale on which an estimate's Wald interval is symmetric.

    It is the estimate itself, its log above `low`, or its logit between `low` and `high`. For a
    survival it is log(−log).
    """

    low: float = -np.inf
    high: float = np.inf
    is_log_log: bool = False

    def _transform(self, value: np.ndarray) -> np.ndarray:
        if self.is_log_log:
            return -np.log(-np.log(value))
        return Domain(self.low, self.high).working(value)

    def _slope(self, value: np.ndarray) -> np.ndarray | float:
        """The derivative of the transformation, for the delta method."""
        if self.is_log_log:
            return -1 / (value * np.log(value))
        if self.low == -np.inf:
            return 1.0
        return 1 / (value - self.low) + 1 / (self.high - value)

    def z(self, estimate: np.ndarray, se: np.ndarray, true: float) -> np.ndarray:
        """Wald's statistic for the true value. At the edge of the range, it is the plain one."""
        with np.errstate(all="ignore"):
            error = self._transform(estimate) - self._transform(np.asarray(true))
            z = error / (se * self._slope(estimate))
            z = np.where(np.isnan(z), (estimate - true) / se, z)
        is_exact = np.abs(estimate - true) <= 1e-12 * np.abs(estimate)
        return np.where(is_exact, 0.0, z)

    def limits(self, estimate: np.ndarray, se: np.ndarray, z: float) -> np.ndarray:
        """The lower and upper limits of each run's interval, shape (2, runs)."""
        with np.errstate(all="ignore"):
            limits = self._transform(estimate) + np.outer([-z, z], se * self._slope(estimate))
            if self.is_log_log:
                return np.exp(-np.exp(-limits))
            return Domain(self.low, self.high).natural(limits)


class Target(NamedTuple):
    """One number that is estimated in each run. Its `true` value is NaN if it is not known."""

    label: str
    true: float
    scale: Scale = Scale()


@dataclass(frozen=True, kw_only=True)
class Performance:
    """The sums for each of k targets, over the runs in which its estimate did not fail.

    Attributes:
        true: The true values, shape (k,). Where one is NaN, errors are measured from 0.
        sums: Of 1, e, e², e⁴, se² and se⁴ for the error e, shape (k, 6). They are Python's
            integers, in units of 2^−1126.
        counts: The two-sided p-values for the true value in each bin, shape (k, levels). An
            interval misses the true value just where that test rejects.
        kept: If asked for, the estimate, its standard error and that p-value, shape (runs, k, 3).
    """

    labels: tuple[str, ...]
    true: np.ndarray
    scales: tuple[Scale, ...]
    sums: np.ndarray
    counts: np.ndarray
    kept: np.ndarray | None = None

    @classmethod
    def measure(cls, targets: Sequence[Target], results: Sequence[Measured], keep: bool) -> Self:
        """Add up some runs. Each result has estimates for one or more of the targets, in order."""
        true = np.array([target.true for target in targets], float)
        estimates = np.vstack([result.estimated.value.T for result in results])
        se = np.vstack([result.estimated.se.T for result in results])
        errors = estimates - np.nan_to_num(true)[:, None]
        pvalues = _test_true_values(targets, results, estimates, se)
        usable = (np.abs(errors) < _LARGEST) & (se < _LARGEST) & ~np.isnan(pvalues)
        pvalues[~usable | np.isnan(true)[:, None]] = np.nan

        sums = np.empty((len(targets), 6), object)
        for row in range(len(targets)):
            error = errors[row, usable[row]]
            square, variance = error**2, se[row, usable[row]] ** 2
            terms = np.ones(len(error)), error, square, square**2, variance, variance**2
            sums[row] = [_sum_exactly(term) for term in terms]

        kept = None
        if keep:
            estimates, se = np.where(usable, estimates, np.nan), np.where(usable, se, np.nan)
            kept = np.stack([estimates, se, pvalues]).T
        return cls(
            labels=tuple(target.label for target in targets),
            true=true,
            scales=tuple(target.scale for target in targets),
            sums=sums,
            counts=count_by_level(pvalues),
            kept=kept,
        )

    def __add__(self, other: "Performance") -> "Performance":
        """The sums of both. Kept estimates are left to the caller, who knows their order."""
        return dataclasses.replace(
            self, sums=self.sums + other.sums, counts=self.counts + other.counts, kept=None
        )

    def failed(self, runs: int) -> np.ndarray:
        """In how many of the runs each estimate failed."""
        return runs - (self.sums[:, 0] >> _FRACTION_BITS).astype(int)

    def table(self, runs: int, level: float) -> Columns:
        """Each measure and its Monte Carlo error, with intervals of this confidence `level`.

        With n runs and sd(x) the standard deviation of x over them, the errors are sd(e)/√n for
        the bias, sd(e)/√(2(n − 1)) for the empirical SE, sd(se²)/(2 √n · model SE) for the model
        SE, sd(e²)/√n for the MSE, and binomial for the coverage.
        """
        sums = (self.sums.T / (1 << _FRACTION_BITS)).astype(float)
        n, errors, squares, fourth_powers, variances, squared_variances = sums

        def sd(total: np.ndarray, total_of_squares: np.ndarray) -> np.ndarray:
            deviations = np.maximum(total_of_squares - total**2 / n, 0.0)
            return np.sqrt(deviations / np.where(n > 1, n - 1, np.nan))

        def if_true_is_known(values: np.ndarray) -> np.ndarray:
            return np.where(np.isnan(self.true), np.nan, values)

        with np.errstate(all="ignore"):
            empirical_se, model_se = sd(errors, squares), np.sqrt(variances / n)
            coverage = if_true_is_known(1 - self._count_misses(level) / n)
            return {
                "estimand": self.labels,
                "true": self.true,
                "mean": np.nan_to_num(self.true) + errors / n,
                "bias": if_true_is_known(errors / n),
                "bias_mc_se": if_true_is_known(empirical_se / n**0.5),
                "empirical_se": empirical_se,
                "empirical_se_mc_se": empirical_se / np.sqrt(2 * (n - 1)),
                "model_se": model_se,
                "model_se_mc_se": (
                    sd(variances, squared_variances) / (2 * model_se * n**0.5 + 1e-300)
                ),
                "mse": if_true_is_known(squares / n),
                "mse_mc_se": if_true_is_known(sd(squares, fourth_powers) / n**0.5),
                "coverage": coverage,
                "coverage_mc_se": np.sqrt(coverage * (1 - coverage) / n),
                "failed": self.failed(runs),
            }

    def _count_misses(self, level: float) -> np.ndarray:
        """Count the runs whose interval of this confidence level misses the true value."""
        if self.kept is not None:
            return np.sum(self.kept[:, :, 2] <= (1 - level) * (1 + 1e-9), axis=0)
        position = find_level(1 - level)
        if position is None:
            raise InputError(
                f"Coverage was not counted at level={level:g}. Use a multiple of 0.0005 from "
                f"0.75 up, or of 0.01, or simulate with {option('keep_statistics', True)}.",
                option="level",
            )
        return self.counts[:, : position + 1].sum(axis=1)


def _test_true_values(
    targets: Sequence[Target], results: Sequence[Measured], estimates: np.ndarray, se: np.ndarray
) -> np.ndarray:
    """The two-sided p-values, shape (k, runs): of a result's own test, or else of Wald's."""
    z = [
        target.scale.z(estimates[row], se[row], np.nan_to_num(target.true))
        for row, target in enumerate(targets)
    ]
    pvalues = Statistic(z=np.array(z)).tails()[..., _TWO_SIDED]
    first = 0
    for result in results:
        last = first + result.estimated.value.shape[1]
        if result.tested is not None:
            two_sided = result.tested.tails()[:, _TWO_SIDED]
            pvalues[first:last] = np.where(np.isnan(result.tested.z), np.nan, two_sided)
        first = last
    return pvalues


def _sum_exactly(values: np.ndarray) -> int:
    """Sum finite floats without rounding, in units of 2^−1126.

    Each mantissa is split into an upper and a lower half. Among values with one exponent, up to
    2^26 such halves add up exactly as floats. Only the totals go through Python's slow integers.
    """
    lower_bits = 27
    mantissas, exponents = np.frexp(values)
    upper = np.floor(mantissas * 2.0 ** (_MANTISSA_BITS - lower_bits))
    lower = mantissas * 2.0**_MANTISSA_BITS - upper * 2.0**lower_bits
    least = int(exponents.min(initial=0))
    upper_totals = np.bincount(exponents - least, weights=upper)
    lower_totals = np.bincount(exponents - least, weights=lower)
    total = 0
    for step, (upper_total, lower_total) in enumerate(zip(upper_totals, lower_totals, strict=True)):
        mantissa = (int(upper_total) << lower_bits) + int(lower_total)
        total += mantissa << (least + step - _MANTISSA_BITS + _FRACTION_BITS)
    return total
