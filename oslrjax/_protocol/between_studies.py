"""Variation between studies: each one's hazard is the reference's times exp(SD · normal)."""

import dataclasses
import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._data import Cohort, for_variance, weighted
from .._runtime import Array, namespace
from .uncertainty import Contrast, Source, StudyEffect, Uncertainty, Variation, varying

# The mean of log(O / E), weighted by O, is too high by about one over twice a study's events.
# It serves while that is under this part of the SD of a new study.
_TOLERATED_BIAS = 0.2
_PASSES = 4
# With fewer events in a typical study, chance can hide a variation that matters to a trial.
_FEW_EVENTS = 15


class Regression(NamedTuple):
    """Of the studies' log ratios on their mean covariates, with a leading axis for several SDs."""

    # At the weighted mean of the covariates.
    mean: Array
    of_mean: Array
    q: Array
    deviance: Array
    centre: Any = None
    slopes: Any = None
    covariance: Any = None
    # How many of the slopes rest on the differences between studies.
    spent: Any = 0.0

    def at(self, mix: Array | None) -> tuple[Array, Array]:
        """For one SD: the mean log ratio of studies with these covariates, and its variance."""
        if self.slopes is None or mix is None:
            return self.mean, self.of_mean
        gap = mix[..., : self.centre.shape[-1]] - self.centre
        return self.mean + gap @ self.slopes, self.of_mean + (gap @ self.covariance * gap).sum(-1)


class Estimate(NamedTuple):
    """Each study's log ratio with its sampling variance, and the SD that they imply."""

    log_ratios: Array
    variances: Array
    sd: Array


@dataclass(frozen=True, eq=False)
class StudyCounts(Source):
    """By study: O, E under the pooled curve, and the variance of log(O / E)."""

    key = "studies"
    observed: Array
    expected: Array
    variance: Array
    # With covariates: their means by study, and the information and the score for further
    # proportional effects of theirs that come from within studies.
    means: Any = None
    information: Any = None
    score: Any = None

    @classmethod
    def of(cls, curve: Any, rows: Cohort, members: Array) -> "StudyCounts":
        """`members` has a column for each study, which is 1 in its rows."""
        cumulative, xp = weighted(curve.exposure(rows)[0], rows), namespace(rows.event)
        events = weighted(1.0 * rows.event, rows)
        observed, expected = events @ members, cumulative @ members
        variance = for_variance(1.0 * rows.event, rows) @ members / observed**2
        own = cls(observed, expected, xp.where(observed > 0, variance, 2.0))
        # An offset has no coefficient to estimate.
        if rows.covariates is None or not (size := sum(x for _, x in curve.model.effects)):
            return own
        columns = rows.covariates[:, :size]
        means = ((cumulative * columns.T) @ members / expected).T
        within = columns - members @ means
        # A covariate that acts in two ways has two like columns.
        ridge = 1e-10 * cumulative.sum() * xp.diag(columns.var(axis=0))
        information, score = cumulative * within.T @ within + ridge, (events - cumulative) @ within
        return dataclasses.replace(own, means=means, information=information, score=score)

    @property
    def log_ratios(self) -> Array:
        xp = namespace(self.observed)
        return xp.log(xp.where(self.observed > 0, self.observed, 0.5) / self.expected)

    def regressed(self, log_ratios: Array, variances: Array, sd: Any) -> Regression:
        xp = namespace(self.observed)
        total = variances + xp.asarray(sd)[..., None] ** 2
        weights = 1 / total
        mean, of_mean = weights @ log_ratios / weights.sum(axis=-1), 1 / weights.sum(axis=-1)
        gaps = log_ratios - mean[..., None]
        q, deviance = (weights * gaps**2).sum(axis=-1), xp.log(total).sum(axis=-1) - xp.log(of_mean)
        if self.means is None:
            return Regression(mean, of_mean, q, deviance + q)
        centre = weights @ self.means * of_mean[..., None]
        centred = self.means - centre[..., None, :]
        between = xp.einsum("...k,...ki,...kj->...ij", weights, centred, centred)
        covariance = xp.linalg.inv(between + self.information)
        score = xp.einsum("...k,...ki->...i", weights * gaps, centred) + self.score
        slopes = xp.einsum("...ij,...j->...i", covariance, score)
        q += self.score @ xp.linalg.solve(self.information, self.score) - (slopes * score).sum(-1)
        deviance += q - xp.linalg.slogdet(covariance)[1]
        spent = (covariance * between).sum(axis=(-1, -2))
        return Regression(mean, of_mean, q, deviance, centre, slopes, covariance, spent)

    def _restricted(self, log_ratios: Array, variances: Array, grids: int) -> Estimate:
        """The REML estimate, on ever finer grids, which need no loop of unknown length."""
        xp = namespace(self.observed)
        best = reach = xp.ptp(self.log_ratios)
        for _ in range(grids):
            grid = xp.maximum(best + reach * np.linspace(-1, 1, 33), 0.0)
            deviance = self.regressed(log_ratios, variances, grid).deviance
            best, reach = grid[deviance.argmin()], reach / 16
        return Estimate(log_ratios, variances, best)

    def _as_poisson(self, last: Estimate, grids: int) -> Estimate:
        """The counts' Poisson likelihood, linearised about what `last` implies of each study."""
        xp, fitted = namespace(self.observed), self.regressed(*last).at(self.means)[0]
        own = last.sd**2 / (last.sd**2 + last.variances)
        likely = fitted + own * (last.log_ratios - fitted)
        mean = self.expected * xp.exp(likely + own * last.variances / 2)
        # Sampling weights make a count's variance a multiple of its mean.
        dispersion = xp.where(self.observed > 0, self.variance * self.observed, 1.0)
        return self._restricted(likely + self.observed / mean - 1, dispersion / mean, grids)

    @functools.cached_property
    def _plain(self) -> tuple[Estimate, Array]:
        """From log(O / E) as it is, and whether the studies are large enough for that."""
        plain = self._restricted(self.log_ratios, self.variance, 6)
        spread = (plain.sd**2 + self.regressed(*plain).of_mean) ** 0.5
        return plain, 1 / (2 * (1 / self.variance).mean()) <= _TOLERATED_BIAS * spread

    @functools.cached_property
    def estimate(self) -> Estimate:
        xp, (plain, serves) = namespace(self.observed), self._plain
        refined = plain
        if xp is np and serves:
            return plain
        for remaining in range(_PASSES)[::-1]:
            refined = self._as_poisson(refined, 2 if remaining else 4)
        return Estimate(*(xp.where(serves, *pair) for pair in zip(plain, refined, strict=True)))

    @property
    def margin(self) -> Array:
        """For small centres, half the standard error that a variance of 0 would have."""
        xp, variances = namespace(self.observed), self.estimate.variances
        small = ~self._plain[1] & (xp.mean(1 / self.variance) < _FEW_EVENTS)
        return xp.where(small, (2 * xp.sum(variances**-2)) ** -0.5, 0.0)

    def effect(self, mix: Array | None = None) -> StudyEffect:
        """For a trial with these mean covariates."""
        own = self.estimate
        found, alike = self.regressed(*own), self.regressed(*own._replace(sd=0 * own.sd))
        mean, of_mean = found.at(mix)
        # V2 already has the error that the mean would have if the studies did not vary.
        variance = own.sd**2 + self.margin + of_mean - alike.at(mix)[1]
        return StudyEffect(variance, mean, len(self.observed) - 1 - found.spent)

    def revised(self, found: Uncertainty, contrast: Contrast) -> Uncertainty:
        return found._replace(effect=self.effect(contrast.mix))

    def sentences(self, found: Uncertainty, contrast: Contrast) -> list[str]:
        effect = self.effect(contrast.mix)
        source = (
            f"estimated by REML from {len(self.observed)} studies, with the error of their mean"
        )
        source += " and a margin for their small size" * bool(self.margin)
        return [
            varying(effect.variance, source),
            f"The trial was compared with a typical study, whose hazard is "
            f"{np.exp(effect.shift):.3f} times the pooled curve's, by a t distribution on "
            f"{effect.df:.3g} degrees of freedom; Z is the normal score of that.",
        ]

    def planned(self, mix: Array | None) -> Variation:
        """The curve from which trials are drawn is their typical study."""
        variance, _, df = self.effect(mix)
        return Variation(float(variance), float(df))
