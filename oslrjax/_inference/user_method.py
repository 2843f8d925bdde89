"""`oj.method`: Z = Σψ / √(Σv + gᵀCg), with its interval and every allowance."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from .._data import Cohort, apply_variance_weights, apply_weights
from .._models import ParametricReference
from .._protocol import UNPUBLISHED, Capability, Contrast, case_mix
from .._runtime import Array, Tuning, mark_varying_like, namespace
from .._util import InputError, Note, caveat
from .contribution import Contribution, Terms
from .counts import Comparison, Counts, standardise
from .method import Method, Spec
from .statistic import Statistic

# In the log of the hazard ratio.
_LONGEST_STEP, _FARTHEST = 3.0, 20.0
# Results and reports treat these tests specially, so a user's function must not pass for one.
_BUILT_IN_NAMES = ("default", "cox", "milestone")


@dataclass(frozen=True, repr=False)
class UserMethod(Method):
    """A test from `oj.method`. Calling it calls the function."""

    contribution: Contribution
    options = {"correct", "variance"}  # noqa: RUF012
    requires = Capability.DIFFERENTIATE

    @property
    def name(self) -> str:  # type: ignore[override]
        name = self.contribution.name
        return f"user_{name}" if name in _BUILT_IN_NAMES else name

    @property
    def __name__(self) -> str:
        return self.contribution.name

    @property
    def title(self) -> str:  # type: ignore[override]
        return f"user-defined test {self.contribution.name}"

    @property
    def tuning(self) -> Tuning:
        return self.contribution.tuning

    def __repr__(self) -> str:
        return self.contribution.name

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.contribution.function(*args, **kwargs)

    def as_option(self) -> Any:
        return self

    def current(self) -> "UserMethod":
        return UserMethod(self.contribution.current())

    def _terms(self, comparison: Comparison, log_ratio: Any) -> Terms:
        return self.contribution.terms(comparison.reference, comparison.trial, log_ratio)

    def contrast(self, spec: Spec, comparison: Comparison, log_ratio: Any = 0.0) -> Contrast:
        """Σψ as O − E, where E is what the patients would give if all were censored."""
        terms, trial = self._terms(comparison, log_ratio), comparison.trial
        xp, seen = namespace(terms.psi), terms.psi + terms.expected
        observed, expected, slope, gradient = (
            apply_weights(own, trial).sum(axis=0)[None]
            for own in (seen, terms.expected, terms.slope, terms.gradient)
        )
        variance = apply_variance_weights(
            xp.where(terms.variance < 0, xp.nan, terms.variance), trial
        ).sum()
        variance = variance.reshape(1, 1)
        # Where events count both ways, O / E says nothing of the trial's own hazard.
        one_way = (seen >= 0).all() | (seen <= 0).all()
        residuals = xp.where(one_way, seen * expected / observed - terms.expected, terms.psi)
        more = case_mix(trial), residuals[:, None]
        return Contrast(observed, expected, variance, variance, gradient, slope, *more)

    def _against(self, spec: Spec, comparison: Comparison, log_ratio: Any) -> tuple[Counts, Array]:
        contrast = self.contrast(spec, comparison, log_ratio)
        counts = Counts.of(contrast, comparison.reference.uncertainty(contrast))
        return spec.under_null(counts), contrast.slope[0]

    def at_ratio(self, spec: Spec, counts: Counts, *given: Any) -> Counts:
        return self._against(spec, *given)[0]

    def statistic(
        self, spec: Spec, counts: Counts, comparison: Comparison, log_ratio: Any
    ) -> Statistic:
        counts, slope = self._against(spec, comparison, log_ratio)
        xp, z = namespace(slope), standardise(counts, 0.5)[0]
        estimate = self._estimate(comparison)
        # The slope of Σψ is taken between the hypothesis and the estimate, as in the paper's test.
        apart = xp.isfinite(estimate) & (xp.abs(estimate - log_ratio) > 1e-6)
        secant = (z / xp.where(apart, estimate - log_ratio, 1.0)) ** 2
        tangent = slope**2 / (counts.by_events + counts.reference)[0, 0]
        return Statistic(z, log_estimate=estimate, precision=xp.where(apart, secant, tangent))

    def _estimate(self, comparison: Comparison) -> Array:
        """The log ratio at which Σψ is 0, by bracketed Newton steps. NaN unless Σψ falls in it."""
        trial, xp = comparison.trial, namespace(comparison.reference.theta)

        def sums(at: Array) -> list[Array]:
            terms = self._terms(comparison, at)
            return [apply_weights(own, trial).sum() for own in (terms.psi, terms.slope)]

        def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
            low, high, at, _, turn = state
            value, slope = sums(at) if xp is np else jax.lax.stop_gradient(sums(at))
            low, high = xp.where(value > 0, at, low), xp.where(value > 0, high, at)
            # A step in the ratio itself, which is exact for the paper's test.
            newton = at + xp.log1p(xp.maximum(value / slope, -1.0))
            inside = (slope > 0) & (low <= newton) & (newton <= high)
            move = xp.where(inside, newton, (low + high) / 2) - at
            failed = xp.isnan(value) | ((turn == 0) & ~(slope > 0))
            move = xp.where(failed, xp.nan, xp.clip(move, -_LONGEST_STEP, _LONGEST_STEP))
            return low, high, at + move, move, turn + 1

        def unfinished(state: tuple[Array, ...]) -> Array:
            return (xp.abs(state[3]) > 1e-7) & (xp.abs(state[2]) < _FARTHEST) & (state[4] < 60)

        state: Any = tuple(xp.asarray(x, float) for x in (-np.inf, np.inf, 0, 1, 0))
        if xp is np:
            while unfinished(state):
                state = step(state)
        else:
            state = jax.lax.while_loop(unfinished, step, mark_varying_like(state, comparison))
        at, found = state[2], xp.abs(state[2]) < _FARTHEST
        # A last step, outside the loop, gives the root its derivatives.
        value, slope = sums(xp.where(found, at, 0.0))
        return xp.where(found, at + xp.where(slope > 0, value / slope, 0.0), at * xp.inf)

    def check(self, spec: Spec, comparison: Comparison) -> None:
        reference, terms = comparison.reference, self._terms(comparison, np.log(spec.null_ratio))
        if not terms.sound.all():
            row = int(terms.sound.argmin())
            raise InputError(
                f"For patient {row + 1}, the method {self.name} gives {terms.psi[row]:g} with the "
                f"variance {terms.variance[row]:g} and the slope {-terms.slope[row]:g}. All three "
                "must be finite, and the variance not negative. Check it with oj.conformance."
            )
        reference.check_within(terms.span[:, 1].max(), "t_max")
        if spec.correct and not reference.is_known:
            self.check_smooth(reference, comparison.trial)

    def check_smooth(self, curve: ParametricReference, trial: Cohort) -> None:
        """Differentiation does not see a jump, and the correction would leave it out."""
        if not self.contribution.may_jump:
            return
        each = [self.contribution.terms(curve, trial, at) for at in np.linspace(-0.4, 0.4, 17)]
        psi, slope = np.array([(own.psi, own.slope) for own in each]).swapaxes(0, 1)
        change = np.abs(np.diff(psi, axis=0))
        jumps = change > 0.1 * np.abs([slope[1:], slope[:-1]]).max(axis=0) + 0.05 * psi.std()
        if change[jumps].sum() > 0.03 * change.sum():
            raise InputError(
                f"The method {self.name} jumps when the curve moves, as it would by comparing a "
                "time with a quantile, so its correction cannot be derived. Use a fixed time, or "
                "a smooth step such as jax.nn.sigmoid."
            )

    def caveats(self, spec: Spec, contrast: Contrast, counts: Counts, alone: bool) -> list[Note]:
        if not (counts.by_events + spec.correct * counts.reference > 0).any():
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


def method(function: Callable[..., Any]) -> Any:
    """Declare a test by one trial patient's contribution, to use as `method=` or as a procedure.

    The function takes the patient's `time`, their `event` (0.0 or 1.0) and the reference `curve`
    for their covariates, with its hazard times the null ratio. It returns ψ, which has mean 0
    without an effect and is negative for a benefit, or (ψ, its variance). The variance under the
    null hypothesis, the correction, the hazard ratio and its interval are derived.

    It may also ask for `entry`, the time of delayed entry, and `covariates`, a dict of the
    reference's columns. Unless it asks for `entry`, the curve is conditional on surviving to it.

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
