"""`oj.method`: the `Method` that a user's contribution ψ defines.

Its Z = Σψ / √(Σv + gᵀCg) is the paper's statistic, with Σψ in the place of O − E. So it has the
paper's correction and every other allowance, and shares the skew of that Z with few controls.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import numpy as np

from .._data import Cohort, apply_variance_weights, apply_weights
from .._models import ParametricReference
from .._protocol import UNPUBLISHED, Capability, Contrast, case_mix
from .._runtime import Array, PyTree, Scalar, Tuning, mark_varying_like, namespace
from .._util import InputError, Note, caveat
from .contribution import Contribution, Terms
from .counts import Comparison, Counts, standardise
from .interface import Method, Spec
from .statistic import Statistic

# The search for the estimate, in the log of the hazard ratio.
_LONGEST_STEP, _FARTHEST, _TOLERANCE, _MOST_STEPS = 3.0, 20.0, 1e-7, 60
# Results and reports treat these tests specially, so a user's function must not pass for one.
_RESERVED_NAMES = ("default", "cox", "milestone")


class _Search(NamedTuple):
    """A bracket of the log hazard ratio, with the latest guess and the step that led to it."""

    low: Array
    high: Array
    guess: Array
    step: Array
    steps: Array


@dataclass(frozen=True, repr=False)
class UserMethod(Method):
    """A test from `oj.method`. Calling it calls the function."""

    contribution: Contribution
    options: ClassVar[set[str]] = {"correct", "variance"}
    requires = Capability.DIFFERENTIATE

    @property
    def name(self) -> str:  # type: ignore[override]
        name = self.contribution.name
        return f"user_{name}" if name in _RESERVED_NAMES else name

    @property
    def __name__(self) -> str:
        return self.contribution.name

    @property
    def title(self) -> str:  # type: ignore[override]
        return f"user-defined test {self.contribution.name}"

    @property
    def tuning(self) -> Tuning:
        return self.contribution.tuning

    @property
    def is_built_in(self) -> bool:
        return False

    def __repr__(self) -> str:
        return self.contribution.name

    def __call__(self, *arguments: PyTree, **named: PyTree) -> PyTree:
        return self.contribution.function(*arguments, **named)

    def current(self) -> "UserMethod":
        return UserMethod(self.contribution.current())

    def _terms(self, comparison: Comparison, log_ratio: Scalar) -> Terms:
        return self.contribution.terms(comparison.curve, comparison.trial, log_ratio)

    def contrast(self, spec: Spec, comparison: Comparison, log_ratio: Scalar = 0.0) -> Contrast:
        """Σψ as O − E, where −E is what the patients would give if all were censored."""
        terms, trial = self._terms(comparison, log_ratio), comparison.trial
        xp, of_events = namespace(terms.psi), terms.psi + terms.expected

        def total(values: Array) -> Array:
            return apply_weights(values, trial).sum(axis=0)[None]

        observed, expected = total(of_events), total(terms.expected)
        variances = xp.where(terms.variance < 0, xp.nan, terms.variance)
        variance = apply_variance_weights(variances, trial).sum().reshape(1, 1)
        # Where events count both ways, O / E says nothing of the trial's own hazard.
        counts_one_way = (of_events >= 0).all() | (of_events <= 0).all()
        about_trial_hazard = of_events * expected / observed - terms.expected
        return Contrast(
            observed=observed,
            expected=expected,
            by_events=variance,
            by_exposure=variance,
            gradient=total(terms.gradient),
            slope=total(terms.slope),
            mix=case_mix(trial),
            residuals=xp.where(counts_one_way, about_trial_hazard, terms.psi)[:, None],
        )

    def at_ratio(
        self, spec: Spec, counts: Counts, comparison: Comparison, log_ratio: Scalar
    ) -> Counts:
        """ψ need not be linear in the ratio, so it is evaluated anew. `fitted` is the slope."""
        contrast = self.contrast(spec, comparison, log_ratio)
        null = spec.under_null(Counts.of(contrast, comparison.reference.uncertainty(contrast)))
        return null._replace(fitted=contrast.slope[0])

    def statistic(
        self, spec: Spec, counts: Counts, comparison: Comparison, log_ratio: Scalar
    ) -> Statistic:
        null = self.at_ratio(spec, counts, comparison, log_ratio)
        z, log_estimate = standardise(null, spec.w)[0], self._estimate(comparison)
        # The slope of Σψ is taken between the hypothesis and the estimate, as in the paper's test.
        xp, distance = namespace(z), log_estimate - log_ratio
        is_apart = xp.isfinite(log_estimate) & (xp.abs(distance) > 1e-6)
        by_secant = (z / xp.where(is_apart, distance, 1.0)) ** 2
        by_tangent = null.fitted**2 / (null.by_events + null.reference)[0, 0]
        precision = xp.where(is_apart, by_secant, by_tangent)
        return Statistic(z, log_estimate=log_estimate, precision=precision)

    def _estimate(self, comparison: Comparison) -> Array:
        """The log ratio at which Σψ is 0, by bracketed Newton steps. NaN unless Σψ falls in it."""
        trial, xp = comparison.trial, namespace(comparison.curve.theta)

        def sum_and_slope(log_ratio: Array) -> tuple[Array, Array]:
            terms = self._terms(comparison, log_ratio)
            return apply_weights(terms.psi, trial).sum(), apply_weights(terms.slope, trial).sum()

        def advance(search: _Search) -> _Search:
            guess, sums = search.guess, sum_and_slope(search.guess)
            total, slope = sums if xp is np else jax.lax.stop_gradient(sums)
            low = xp.where(total > 0, guess, search.low)
            high = xp.where(total > 0, search.high, guess)
            # A step in the ratio itself, which is exact for the paper's test.
            newton = guess + xp.log1p(xp.maximum(total / slope, -1.0))
            is_inside = (slope > 0) & (low <= newton) & (newton <= high)
            step = xp.where(is_inside, newton, (low + high) / 2) - guess
            has_failed = xp.isnan(total) | ((search.steps == 0) & ~(slope > 0))
            step = xp.where(has_failed, xp.nan, xp.clip(step, -_LONGEST_STEP, _LONGEST_STEP))
            return _Search(low, high, guess=guess + step, step=step, steps=search.steps + 1)

        def is_unfinished(search: _Search) -> Array:
            is_moving = (xp.abs(search.step) > _TOLERANCE) & (xp.abs(search.guess) < _FARTHEST)
            return is_moving & (search.steps < _MOST_STEPS)

        start = {"low": -np.inf, "high": np.inf, "guess": 0.0, "step": 1.0, "steps": 0.0}
        search = _Search(**{name: xp.asarray(value, float) for name, value in start.items()})
        if xp is np:
            while is_unfinished(search):
                search = advance(search)
        else:
            search = mark_varying_like(search, comparison)
            search = jax.lax.while_loop(is_unfinished, advance, search)
        root, is_finite = search.guess, xp.abs(search.guess) < _FARTHEST
        # A last step, outside the loop, gives the root its derivatives.
        total, slope = sum_and_slope(xp.where(is_finite, root, 0.0))
        return xp.where(is_finite, root + xp.where(slope > 0, total / slope, 0.0), root * xp.inf)

    def check(self, spec: Spec, comparison: Comparison) -> None:
        curve, terms = comparison.curve, self._terms(comparison, np.log(spec.null_ratio))
        if not terms.is_valid.all():
            row = int(terms.is_valid.argmin())
            raise InputError(
                f"For patient {row + 1}, the method {self.name} gives {terms.psi[row]:g} with the "
                f"variance {terms.variance[row]:g} and the slope {-terms.slope[row]:g}. All three "
                "must be finite, and the variance not negative. Check it with oj.conformance."
            )
        curve.check_within(terms.span[:, 1].max(), "t_max")
        if spec.correct and not curve.is_known:
            self.check_smooth(curve, comparison.trial)

    def check_smooth(self, curve: ParametricReference, trial: Cohort) -> None:
        """Differentiation does not see a jump, and the correction would leave it out.

        So ψ is followed over a grid of log ratios, and refused if more than 3% of its change comes
        in steps that are twice what its slope explains.
        """
        if not self.contribution.may_jump:
            return
        log_ratios, spacing = np.linspace(-0.4, 0.4, 17, retstep=True)
        terms = [self.contribution.terms(curve, trial, log_ratio) for log_ratio in log_ratios]
        psi = np.array([each.psi for each in terms])
        slope = np.abs([each.slope for each in terms])
        change, explained = (
            np.abs(np.diff(psi, axis=0)),
            spacing * np.maximum(slope[1:], slope[:-1]),
        )
        is_jump = change > 2 * explained + 0.05 * psi.std()
        if change[is_jump].sum() > 0.03 * change.sum():
            raise InputError(
                f"The method {self.name} jumps when the curve moves, as it would by comparing a "
                "time with a quantile, so its correction cannot be derived. Use a fixed time, or "
                "a smooth step such as jax.nn.sigmoid."
            )

    def caveats(
        self, spec: Spec, contrast: Contrast, counts: Counts, is_primary: bool
    ) -> list[Note]:
        variance = counts.by_events + counts.reference if spec.correct else counts.by_events
        if not (variance > 0).any():
            raise InputError(
                f"The method {self.name} has a variance of 0 in this trial, so there is no test. "
                "Check its times against the trial's, and their unit."
            )
        if contrast.slope[0] > 0:
            return []
        text = (
            f"The sum of {self.name} does not rise with the trial's hazard, so a negative Z need "
            "not be a benefit, and there is no hazard ratio. If it should, reverse its sign."
        )
        return [caveat("reversed_method", text, method=self.name)]

    def sentences(self, spec: Spec) -> list[str]:
        return [
            f"The trial was tested with the user's own method {self.name}, a sum of the patients' "
            "contributions. Its expected events are minus what that sum would be if all had been "
            "censored. Its derivatives in the reference's parameters were found "
            f"automatically; this way to extend the correction is {UNPUBLISHED}."
        ]


def method(function: Callable[..., PyTree]) -> UserMethod:
    """Declare a test by one trial patient's contribution, to use as `method=` or as a procedure.

    The function takes the patient's `time`, their `event` (0.0 or 1.0) and the reference `curve`
    for their covariates, with its hazard times the null ratio. It returns ψ, which has mean 0
    without an effect and is negative for a benefit, or (ψ, its variance). The variance under the
    null hypothesis, the correction, the hazard ratio and its interval are derived.

    It may also ask for `entry`, the time of delayed entry, and `covariates`, a dict of the
    reference's columns. Unless it asks for `entry`, the curve is conditional on surviving to it.
    For a test that is no sum over patients, subclass `oj.Method`.

    >>> @oj.method
    ... def early(time, event, curve):
    ...     survival = curve.survival(time)
    ...     return event * survival - (1 - survival)
    >>> reference = oj.published_summary(median=12, interval=(9.5, 15.2), shape=1)
    >>> time, event = [3, 9, 14, 20] + [24] * 6, [1, 1, 1, 1] + [0] * 6
    >>> print(oj.oslr_test(reference, time, event, method=early).statistic.round(2))
    -2.36
    """
    return function if isinstance(function, UserMethod) else UserMethod(Contribution.of(function))
