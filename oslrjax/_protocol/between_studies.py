"""The variance component of variation between the controls' studies.

Each study's hazard is taken to be the pooled curve's times exp(τ u), with u standard normal. The
studies' log(O / E) then form a random-effects meta-analysis, or with covariates a meta-regression,
and τ is estimated by restricted maximum likelihood, REML (Viechtbauer 2005). A trial is a new
study, so its test rests on the prediction interval (Higgins et al. 2009).

Everything here is pure, so that a simulation estimates τ again in every run.
"""

import dataclasses
import functools
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from .._data import Cohort, apply_variance_weights, apply_weights
from .._runtime import Array, Scalar, inv, namespace, slogdet, solve
from .contrast import Contrast
from .reference import Reference
from .variance import (
    AssumedVariation,
    StudyEffect,
    Uncertainty,
    VarianceComponent,
    describe_variation,
)

# The mean of log(O / E), weighted by O, is too high by about one over twice a study's events. It
# serves while that is under this part of the SD of a new study.
_TOLERATED_BIAS = 0.2
# Otherwise the counts' Poisson likelihood is linearised this many times.
_LINEARISATIONS = 4
# With fewer events in a typical study, chance can hide a variation that matters to a trial.
_FEW_EVENTS = 15


class MetaRegression(NamedTuple):
    """The regression of the studies' log ratios on their mean covariates, at a given τ.

    For several values of τ at once, every field has a leading axis.

    Attributes:
        mean, mean_variance: The mean log ratio at the `centre` of the covariates, and its variance.
        q: Cochran's Q, the weighted sum of squared residuals.
        deviance: Minus twice the restricted log-likelihood, up to a constant.
        centre, slopes, covariance: The covariates' weighted mean, and their effects with the
            covariance of those. They are None without covariates.
        df_spent: How many of the slopes rest on the differences between studies.
    """

    mean: Array
    mean_variance: Array
    q: Array
    deviance: Array
    centre: Array | None = None
    slopes: Array | None = None
    covariance: Array | None = None
    df_spent: Scalar = 0.0

    def predict(self, mix: Array | None) -> tuple[Array, Array]:
        """For one τ: the mean log ratio of studies with these covariates, and its variance."""
        if self.centre is None or self.slopes is None or mix is None:
            return self.mean, self.mean_variance
        distance = mix[..., : self.centre.shape[-1]] - self.centre
        added_variance = (distance @ self.covariance * distance).sum(-1)
        return self.mean + distance @ self.slopes, self.mean_variance + added_variance


class Heterogeneity(NamedTuple):
    """Each study's log ratio with its sampling variance, and a value of τ for them."""

    log_ratios: Array
    variances: Array
    sd: Array


@dataclass(frozen=True, eq=False)
class StudyCounts(VarianceComponent):
    """The events of s studies against the pooled curve, with k covariates.

    Attributes:
        observed, expected: O and E, shape (s,).
        variance: That of log(O / E), shape (s,).
        means: The covariates' means by study, shape (s, k).
        information, score: For further proportional effects of the covariates, from the
            differences within studies; shapes (k, k) and (k,).
    """

    key = "studies"
    observed: Array
    expected: Array
    variance: Array
    means: Array | None = None
    information: Array | None = None
    score: Array | None = None

    @classmethod
    def count(cls, controls: Cohort, exposure: Array, members: Array, coefficients: int) -> Self:
        """Sum the controls' events, and their Λ over the time at risk (`exposure`), by study.

        `members` has a column for each study, which is 1 in its rows. Only the first
        `coefficients` covariates are estimated; the rest are offsets.
        """
        xp = namespace(controls.event)
        exposure, events = (
            apply_weights(exposure, controls),
            apply_weights(1.0 * controls.event, controls),
        )
        observed, expected = events @ members, exposure @ members
        variance = apply_variance_weights(1.0 * controls.event, controls) @ members / observed**2
        # A study without events counts as having half of one.
        counts = cls(observed, expected, variance=xp.where(observed > 0, variance, 2.0))
        if controls.covariates is None or not coefficients:
            return counts
        covariates = controls.covariates[:, :coefficients]
        means = ((exposure * covariates.T) @ members / expected).T
        within = covariates - members @ means
        # A covariate that acts in two ways has two like columns.
        ridge = 1e-10 * exposure.sum() * xp.diag(covariates.var(axis=0))
        return dataclasses.replace(
            counts,
            means=means,
            information=exposure * within.T @ within + ridge,
            score=(events - exposure) @ within,
        )

    @property
    def log_ratios(self) -> Array:
        xp = namespace(self.observed)
        return xp.log(xp.where(self.observed > 0, self.observed, 0.5) / self.expected)

    def regress(self, heterogeneity: Heterogeneity) -> MetaRegression:
        """Weighted least squares, with the weights 1 / (sampling variance + τ²)."""
        xp, (log_ratios, variances, sd) = namespace(self.observed), heterogeneity
        total_variance = variances + xp.asarray(sd)[..., None] ** 2
        weights = 1 / total_variance
        mean_variance = 1 / weights.sum(axis=-1)
        mean = weights @ log_ratios / weights.sum(axis=-1)
        residuals = log_ratios - mean[..., None]
        q = (weights * residuals**2).sum(axis=-1)
        log_determinants = xp.log(total_variance).sum(axis=-1) - xp.log(mean_variance)
        if self.means is None or self.score is None:
            return MetaRegression(mean, mean_variance, q=q, deviance=log_determinants + q)

        assert self.information is not None
        centre = weights @ self.means * mean_variance[..., None]
        centred = self.means - centre[..., None, :]
        between = xp.einsum("...k,...ki,...kj->...ij", weights, centred, centred)
        covariance = inv(between + self.information)
        score = xp.einsum("...k,...ki->...i", weights * residuals, centred) + self.score
        slopes = xp.einsum("...ij,...j->...i", covariance, score)
        q += self.score @ solve(self.information, self.score) - (slopes * score).sum(-1)
        return MetaRegression(
            mean=mean,
            mean_variance=mean_variance,
            q=q,
            deviance=log_determinants + (q - slogdet(covariance)[1]),
            centre=centre,
            slopes=slopes,
            covariance=covariance,
            df_spent=(covariance * between).sum(axis=(-1, -2)),
        )

    def _estimate_by_reml(self, log_ratios: Array, variances: Array, grids: int) -> Heterogeneity:
        """Search for τ on ever finer grids, which need no loop of unknown length."""
        xp = namespace(self.observed)
        best = half_width = xp.ptp(self.log_ratios)
        for _ in range(grids):
            grid = xp.maximum(best + half_width * np.linspace(-1, 1, 33), 0.0)
            deviance = self.regress(Heterogeneity(log_ratios, variances, sd=grid)).deviance
            best, half_width = grid[deviance.argmin()], half_width / 16
        return Heterogeneity(log_ratios, variances, sd=best)

    def _linearise(self, previous: Heterogeneity, grids: int) -> Heterogeneity:
        """One step of penalised quasi-likelihood for Poisson counts (Breslow & Clayton 1993)."""
        xp = namespace(self.observed)
        fitted = self.regress(previous).predict(self.means)[0]
        reliability = previous.sd**2 / (previous.sd**2 + previous.variances)
        shrunken = fitted + reliability * (previous.log_ratios - fitted)
        mean = self.expected * xp.exp(shrunken + reliability * previous.variances / 2)
        # Sampling weights make a count's variance a multiple of its mean.
        dispersion = xp.where(self.observed > 0, self.variance * self.observed, 1.0)
        working_response = shrunken + self.observed / mean - 1
        return self._estimate_by_reml(working_response, dispersion / mean, grids)

    @functools.cached_property
    def _from_log_ratios(self) -> Heterogeneity:
        return self._estimate_by_reml(self.log_ratios, self.variance, grids=6)

    @functools.cached_property
    def _are_large(self) -> Array:
        """Whether the studies have enough events for log(O / E) to be taken as normal."""
        heterogeneity = self._from_log_ratios
        new_study_sd = (heterogeneity.sd**2 + self.regress(heterogeneity).mean_variance) ** 0.5
        bias = 1 / (2 * (1 / self.variance).mean())
        return bias <= _TOLERATED_BIAS * new_study_sd

    @functools.cached_property
    def estimate(self) -> Heterogeneity:
        """τ, from the log ratios as they are if the studies are large, and else from the counts."""
        xp, normal = namespace(self.observed), self._from_log_ratios
        if xp is np and self._are_large:
            return normal
        poisson = normal
        for _ in range(_LINEARISATIONS - 1):
            poisson = self._linearise(poisson, grids=2)
        poisson = self._linearise(poisson, grids=4)
        pairs = zip(normal, poisson, strict=True)
        return Heterogeneity(*(xp.where(self._are_large, *pair) for pair in pairs))

    @property
    def margin(self) -> Array:
        """For small centres, half the standard error that a τ² of 0 would have; otherwise 0."""
        xp = namespace(self.observed)
        are_small = ~self._are_large & (xp.mean(1 / self.variance) < _FEW_EVENTS)
        return xp.where(are_small, (2 * xp.sum(self.estimate.variances**-2)) ** -0.5, 0.0)

    def effect(self, mix: Array | None = None) -> StudyEffect:
        """For a trial with these mean covariates."""
        sd = self.estimate.sd
        regression = self.regress(self.estimate)
        mean, mean_variance = regression.predict(mix)
        # V2 already has the error that the mean would have if the studies did not vary.
        counted_in_v2 = self.regress(self.estimate._replace(sd=0 * sd)).predict(mix)[1]
        return StudyEffect(
            variance=sd**2 + self.margin + mean_variance - counted_in_v2,
            shift=mean,
            df=len(self.observed) - 1 - regression.df_spent,
        )

    def revise(self, uncertainty: Uncertainty, contrast: Contrast) -> Uncertainty:
        return uncertainty._replace(effect=self.effect(contrast.mix))

    def describe(self, contrast: Contrast) -> list[str]:
        effect, studies = self.effect(contrast.mix), len(self.observed)
        source = f"estimated by REML from {studies} studies, with the error of their mean"
        if self.margin:
            source += " and a margin for their small size"
        return [
            describe_variation(effect.variance, source),
            f"The trial was compared with a typical study, whose hazard is "
            f"{np.exp(effect.shift):.3f} times the pooled curve's, by a t distribution on "
            f"{effect.df:.3g} degrees of freedom; Z is the normal score of that.",
        ]

    def for_new_trials(self, mix: Array | None) -> AssumedVariation:
        """The curve from which trials are drawn is their typical study."""
        effect = self.effect(mix)
        assert effect.df is not None
        return AssumedVariation(variance=float(effect.variance), df=float(effect.df))


def find_study_counts(reference: Reference) -> StudyCounts | None:
    """The studies of a fit with `study=`."""
    for component in reference.variance_components:
        if isinstance(component, StudyCounts):
            return component
    return None
