"""Sums from which the measures of Morris, White & Crowther (2019) follow, in constant memory."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._inference import Statistic
from .._models import Domain
from .._util import InputError
from .levels import binned, place_of

MEASURES = ("bias", "empirical_se", "model_se", "mse", "coverage")
# The fourth power of anything greater is not a float.
_LARGEST = 1e70
# Every float is a whole multiple of 2 to the power of minus this.
_BITS = 1126


class Scale(NamedTuple):
    """The scale on which an estimate's interval is symmetric.

    It is the estimate itself, its log above `low`, or its logit between `low` and `high`. For a
    survival it is log(−log).
    """

    low: float = -np.inf
    high: float = np.inf
    is_log_log: bool = False

    def _transformed(self, value: Any) -> Any:
        if self.is_log_log:
            return -np.log(-np.log(value))
        return Domain(self.low, self.high).working(value)

    def _stretch(self, value: np.ndarray) -> np.ndarray | float:
        """The derivative of the transformation."""
        if self.is_log_log:
            return -1 / (value * np.log(value))
        return 1.0 if self.low == -np.inf else 1 / (value - self.low) + 1 / (self.high - value)

    def z(self, estimate: np.ndarray, se: np.ndarray, true: float) -> np.ndarray:
        """Wald's statistic for the true value. At the edge of the range, it is the plain one."""
        with np.errstate(all="ignore"):
            error = self._transformed(estimate) - self._transformed(np.float64(true))
            z = error / (se * self._stretch(estimate))
            z = np.where(np.isnan(z), (estimate - true) / se, z)
        return np.where(np.abs(estimate - true) <= 1e-12 * np.abs(estimate), 0.0, z)

    def limits(self, estimate: np.ndarray, se: np.ndarray, z: float) -> np.ndarray:
        """The lower and upper limits, along a new first axis."""
        with np.errstate(all="ignore"):
            ends = self._transformed(estimate) + np.outer([-z, z], se * self._stretch(estimate))
            if self.is_log_log:
                return np.exp(-np.exp(-ends))
            return Domain(self.low, self.high).natural(ends)


class Truth(NamedTuple):
    """What an estimate is judged against. The value is NaN if it is not known."""

    value: float
    scale: Scale = Scale()


@dataclass(frozen=True)
class Performance:
    """For each estimand, of the runs in which it did not fail."""

    labels: tuple[str, ...]
    true: np.ndarray
    scales: tuple[Scale, ...]
    # Of 1, e, e², e⁴, se² and se⁴, for the error e. They are exact whole numbers, so that neither
    # the chunks nor their order can change the last digit.
    sums: np.ndarray
    # The runs whose two-sided p-value for the true value is in (previous level, level].
    counts: np.ndarray
    # By run and estimand: the estimate, its standard error and that p-value, if asked for.
    kept: np.ndarray | None = None

    @classmethod
    def of(
        cls, labels: tuple[str, ...], truths: Sequence[Truth], found: list[Any], keep: bool
    ) -> "Performance":
        """`found` has estimates, each with its test of the true value or else with None."""
        true = np.array([truth.value for truth in truths], float)
        scales = tuple(truth.scale for truth in truths)
        value, se = (np.vstack([own[k].T for own, _ in found]) for k in (0, 1))
        error = value - np.nan_to_num(true)[:, None]
        z = np.array(list(map(Scale.z, scales, value, se, np.nan_to_num(true))))
        pvalues, first = Statistic(z).tails()[..., 2], 0
        for own, tested in found:
            first += (count := own.value.shape[1])
            if tested is not None:
                pvalues[first - count : first] = np.where(
                    np.isnan(tested.z), np.nan, tested.tails()[:, 2]
                )
        usable = (np.abs(error) < _LARGEST) & (se < _LARGEST) & ~np.isnan(pvalues)
        pvalues[~usable | np.isnan(true)[:, None]] = np.nan
        sums = np.empty((len(true), 6), object)
        for row, own in enumerate(usable):
            e, square, variance = error[row, own], error[row, own] ** 2, se[row, own] ** 2
            sums[row] = len(e) << _BITS, *map(_exact, (e, square, square**2, variance, variance**2))
        kept = np.stack([*np.where(usable, [value, se], np.nan), pvalues]).T if keep else None
        return cls(labels, true, scales, sums, binned(pvalues), kept)

    def __add__(self, other: "Performance") -> "Performance":
        totals = {"sums": self.sums + other.sums, "counts": self.counts + other.counts}
        return dataclasses.replace(self, **totals, kept=None)

    def stored(self) -> dict[str, np.ndarray]:
        own = {"estimands": np.array(self.labels), "true": self.true, "missed": self.counts}
        own["scales"] = np.array(self.scales, float)
        own["sums"] = np.frompyfunc(hex, 1, 1)(self.sums).astype(bytes)
        return own | ({} if self.kept is None else {"estimates": self.kept})

    @classmethod
    def read(cls, stored: Any, keep: bool) -> "Performance":
        sums = np.frompyfunc(int, 2, 1)(stored["sums"], 16)
        kept = stored["estimates"] if keep else None
        labels = tuple(stored["estimands"].tolist())
        # Version 2 had only symmetric intervals.
        rows = stored["scales"].tolist() if "scales" in stored else [()] * len(labels)
        scales = tuple(Scale(*row) for row in rows)
        return cls(labels, stored["true"], scales, sums, stored["missed"], kept)

    def failed(self, runs: int) -> np.ndarray:
        return runs - (self.sums[:, 0] >> _BITS).astype(int)

    def _missed(self, level: float) -> np.ndarray:
        if self.kept is not None:
            return np.sum(self.kept[:, :, 2] <= (1 - level) * (1 + 1e-9), axis=0)
        if (place := place_of(1 - level)) is None:
            raise InputError(
                f"Coverage was not counted at level={level:g}. Use a multiple of 0.0005 from "
                "0.75 up, or of 0.01, or simulate with keep_statistics=True."
            )
        return self.counts[:, : place + 1].sum(axis=1)

    def table(self, runs: int, level: float) -> dict[str, Any]:
        n, error, square, fourth, variance, squared = (self.sums.T / (1 << _BITS)).astype(float)
        known = np.where(np.isnan(self.true), np.nan, 1.0)

        def spread(total: np.ndarray, squares: np.ndarray) -> np.ndarray:
            return np.sqrt(np.maximum(squares - total**2 / n, 0.0) / np.where(n > 1, n - 1, np.nan))

        with np.errstate(all="ignore"):
            sd, model = spread(error, square), np.sqrt(variance / n)
            covered = known * (1 - self._missed(level) / n)
            found = {
                "bias": (known * error / n, known * sd / n**0.5),
                "empirical_se": (sd, sd / np.sqrt(2 * (n - 1))),
                "model_se": (model, spread(variance, squared) / (2 * model * n**0.5 + 1e-300)),
                "mse": (known * square / n, known * spread(square, fourth) / n**0.5),
                "coverage": (covered, np.sqrt(covered * (1 - covered) / n)),
            }
            mean = np.nan_to_num(self.true) + error / n
        columns: dict[str, Any] = {"estimand": self.labels, "true": self.true, "mean": mean}
        for name, (value, mc_se) in found.items():
            columns |= {name: value, f"{name}_mc_se": mc_se}
        return columns | {"failed": self.failed(runs)}


def _exact(values: np.ndarray) -> int:
    """The sum, as a multiple of the least float. Halves of a mantissa add up with no rounding."""
    mantissas, exponents = np.frexp(values)
    high = np.floor(mantissas * 2.0**26)
    least = int(exponents.min(initial=0))
    halves = (
        np.bincount(exponents - least, x) for x in (high, mantissas * 2.0**53 - high * 2.0**27)
    )
    return sum(
        ((int(upper) << 27) + int(lower)) << (place - 53 + _BITS)
        for place, (upper, lower) in enumerate(zip(*halves, strict=True), least)
    )
