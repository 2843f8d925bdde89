"""Tests of the trial's observed events against those that the reference expects.

All three have the same O, E and V2, and differ in the statistic that they make of them. Each adds
any `background_cumulative_hazard` to E as known, so its hazard ratio is then that of all causes.
An event at time 0 counts in O like any other.
"""

import math
from typing import ClassVar

from ..._protocol import UNPUBLISHED, Contrast
from ..._runtime import Scalar, special_functions
from ..._util import Note, caveat
from ..counts import Comparison, Counts
from ..interface import Method, Spec
from ..likelihood_roots import PoissonCounts, r_star, r_star_from_counts, signed_root
from ..requirements import check_trial_variance
from ..statistic import Statistic
from ..time_weights import weighted_contrast

# The critical value at a one-sided 2.5%, and the type I error rate there that earns a warning.
_CRITICAL_VALUE, _LIBERAL = 1.959964, 0.03


class LogRank(Method):
    """The test of Danzer & Schmidt, Z = (O − E) / √(n V1 + n V2), with any weights on time.

    Its contrast and its statistic are the ones that every `Method` starts with.
    """

    name = "asymptotic"
    title = "one-sample log-rank test"
    options = Method.options | {"w", "weight", "weights"}

    def contrast(self, spec: Spec, comparison: Comparison) -> Contrast:
        if spec.weights:
            return weighted_contrast(comparison, spec.weights)
        return super().contrast(spec, comparison)

    def details(self, spec: Spec) -> list[str]:
        return [self.title, f"w = {spec.w:g}"]

    def caveats(
        self, spec: Spec, contrast: Contrast, counts: Counts, is_primary: bool
    ) -> list[Note]:
        warnings = super().caveats(spec, contrast, counts, is_primary)
        check_trial_variance(spec, counts)
        return warnings + _diagnose_liberal(spec, counts) if is_primary else warnings

    def sentences(self, spec: Spec) -> list[str]:
        sources = {0.0: "from the expected events", 0.5: "as in Wu 2014"}
        source = sources.get(spec.w, "from the observed and expected events")
        return [
            "The trial was tested with the one-sample log-rank test (Breslow 1975), with its own "
            f"variance estimated {source} (w = {spec.w:g})."
        ]


def _diagnose_liberal(spec: Spec, counts: Counts) -> list[Note]:
    """Warn if the paper's test rejects too often on the side that matters.

    Its type I error rate is about the p-value that r* gives to the O at which Z is critical.
    """
    if spec.weights or spec.resamples or not spec.correct or counts.effect:
        return []
    observed, expected, v = PoissonCounts.of(spec.under_null(counts, math.log(spec.null_ratio)))
    side = {"less": -1, "greater": 1}.get(spec.alternative, 1 if observed > expected else -1)
    # Z's variance depends on O through w, so that O solves a quadratic.
    half = spec.w * _CRITICAL_VALUE / 2
    signed_sd = half + side * (half**2 + expected + v * expected**2) ** 0.5
    critical_count = expected + _CRITICAL_VALUE * signed_sd
    z = r_star(critical_count, expected, v, counts.spread).z
    error_rate = special_functions(z).ndtr(-side * z)
    if not (critical_count >= 0 and error_rate > _LIBERAL):
        return []
    worth = f" and a reference worth {1 / v:.3g}" if v > 0 else ""
    text = (
        f"This test is liberal with so few events ({expected:.3g} expected{worth}): at a one-sided "
        f"2.5% it finds a {'higher' if side > 0 else 'lower'} hazard in about {error_rate:.1%} of "
        "trials with no effect. The default test keeps the level."
    )
    return [caveat("liberal", text, level=error_rate, expected=expected)]


class Default(LogRank):
    """The test that a reference gets unless another is named.

    It differs from the paper's in three ways. It keeps to the period that the controls support
    (`_protocol/life_table.py`). It is refused if they contradict the model there
    (`model_check.py`). And its statistic is r*, which holds its level with few events.
    """

    name = "default"
    options: ClassVar[set[str]] = {"background", "weight", "weights"}
    keeps_to_controls = True
    checks_model = True

    def contrast(self, spec: Spec, comparison: Comparison) -> Contrast:
        contrast, table = super().contrast(spec, comparison), comparison.reference.scope.life_table
        if table is None or table.departure is None:
            return contrast
        coefficients = comparison.curve.model.coefficients
        return contrast._replace(overfitting=coefficients / table.expected.sum())

    def statistic(
        self, spec: Spec, counts: Counts, comparison: Comparison, log_ratio: Scalar
    ) -> Statistic:
        if spec.weights:
            # Weighted events are no Poisson counts, which r* needs.
            return super().statistic(spec, counts, comparison, log_ratio)
        return r_star_from_counts(spec.under_null(counts, log_ratio))

    def details(self, spec: Spec) -> list[str]:
        return super().details(spec) if spec.weights else [self.title]

    def caveats(
        self, spec: Spec, contrast: Contrast, counts: Counts, is_primary: bool
    ) -> list[Note]:
        return Method.caveats(self, spec, contrast, counts, is_primary)

    def sentences(self, spec: Spec) -> list[str]:
        if spec.weights:
            return super().sentences(spec)
        return [
            "The trial's observed events were compared with those expected under the reference, as "
            "in the one-sample log-rank test (Breslow 1975). The p-value and the interval are from "
            "Barndorff-Nielsen's modified signed likelihood root r* for these counts, which is "
            f"accurate with few events; its use here is {UNPUBLISHED}."
        ]


class SignedRoot(Method):
    """The signed likelihood root for two Poisson counts: O, and E² / Var(E) control events."""

    name = "signed_root"
    title = "signed-root one-sample test"

    def statistic(
        self, spec: Spec, counts: Counts, comparison: Comparison, log_ratio: Scalar
    ) -> Statistic:
        return Statistic(signed_root(*PoissonCounts.of(spec.under_null(counts, log_ratio))))

    def sentences(self, spec: Spec) -> list[str]:
        return [
            "The trial was tested with the signed likelihood root for its observed events against "
            f"those expected under the reference. This test is {UNPUBLISHED}."
        ]
