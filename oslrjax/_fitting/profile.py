"""The profile likelihood of one parameter, and the interval within which it stays high.

The profile at a value is the highest log-likelihood with the parameter fixed there. The interval
has the values at which it is within χ²₁(level) / 2 of the maximum, which a likelihood ratio test
would not reject (Venzon and Moolgavkar, 1988).
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._models import Basis, in_basis, normal_quantile, unpack
from .._runtime import copy_read_only, in_float64
from .._util import Confirm, Displayed, InputError, Note, Table, option, require_confirmation
from .breakpoints import Breakpoints, either_side, element_mask, find_breakpoints, find_crossings
from .fitted import FittedReference
from .likelihood import CohortLikelihood
from .search import search_pieces
from .single import SingleCohort, simplex_polish

_MOST_STEPS, _MOST_CROSSINGS = 60, 1500
# Values that are added within the interval, evenly on the natural scale, for plotting.
_EVEN_VALUES = 12


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Profile(Displayed):
    """The highest `loglik` at each of some `values` of a parameter, and its interval at `level`.

    The interval, from `low` to `high`, spans the values whose `loglik` is above `threshold`.
    """

    parameter: str
    estimate: float
    low: float
    high: float
    level: float
    threshold: float
    values: np.ndarray
    loglik: np.ndarray
    notes: tuple[Note, ...]

    def _table(self) -> Table:
        percent = f"{100 * self.level:g}%"
        header = ("parameter", "estimate", f"{percent} low", f"{percent} high")
        row = (self.parameter, self.estimate, self.low, self.high)
        return Table("Profile likelihood", header, [row], self.notes)


class _Point(NamedTuple):
    loglik: float
    theta: np.ndarray


class _ProfileFunction:
    """The profile log-likelihood of one element of θ. It keeps its `points`, by working value."""

    def __init__(
        self, likelihood: CohortLikelihood, maximum: _Point, index: int, breakpoints: Breakpoints
    ) -> None:
        self._likelihood, self._estimate = likelihood, maximum.theta
        self._profiled = element_mask([index], len(maximum.theta))
        self._breakpoints = breakpoints.without(index)
        self.points = {float(maximum.theta[index]): maximum}

    def __call__(self, value: float) -> float:
        if value not in self.points:
            self.points[value] = self._fit_others(value)
        return self.points[value].loglik

    def finite_values(self) -> list[float]:
        return [value for value, point in self.points.items() if np.isfinite(point.loglik)]

    def _fit_others(self, value: float) -> _Point:
        likelihood, breakpoints = self._likelihood, self._breakpoints
        from_estimate = np.where(self._profiled, value, self._estimate)
        if breakpoints.elements:
            starts = search_pieces(
                SingleCohort(likelihood),
                breakpoints,
                starts=from_estimate[None, None],
                wanted=np.ones(1, bool),
                fixed=self._profiled,
                polish=simplex_polish(likelihood, breakpoints),
            )[0]
        else:
            # A limit that one point ran to must not trap the next, so both starts are tried.
            nearest = min(self.finite_values(), key=lambda other: abs(other - value))
            from_nearest = np.where(self._profiled, value, self.points[nearest].theta)
            starts = np.array([from_nearest, from_estimate])
        fixed = self._profiled | element_mask(breakpoints.elements, len(self._profiled))
        best = _Point(loglik=-np.inf, theta=self._estimate)
        for start in starts:
            solution = likelihood.newton(start, fixed=fixed)
            if solution.loglik > best.loglik:
                best = _Point(loglik=float(solution.loglik), theta=solution.theta)
        return best


def _reparametrise(
    curve: FittedReference, index: int, name: str
) -> tuple[CohortLikelihood, np.ndarray, float]:
    """The likelihood and estimate in which element `index` is the reported one over some factor.

    Covariates are fitted in an orthogonal basis, in which a reported coefficient is no single
    element of θ. Returns the likelihood, the estimate and that factor.
    """
    cohort, basis, reported = curve.controls, curve.basis, curve.reported
    assert cohort is not None
    theta, factor = curve.theta.copy(), 1.0
    if basis is not None and reported is not None and cohort.covariates is not None:
        first_coefficient = theta.size - len(basis.offset)
        if index >= first_coefficient:
            row = index - first_coefficient
            factor = np.linalg.norm(basis.matrix[row]).item()
            change = np.eye(len(basis.offset))
            change[row] = basis.matrix[row] / factor
            cohort = in_basis(cohort, Basis(np.linalg.inv(change), np.zeros_like(basis.offset)))
            theta[first_coefficient:] = change @ theta[first_coefficient:]
        elif not np.allclose(reported.jacobian[index], np.eye(theta.size)[index], atol=1e-6):
            raise InputError(
                f"{name} describes a patient whose covariates are all 0, far outside the data. "
                "Centre them, as in center(year), and fit again."
            )
    return CohortLikelihood(curve.model, curve.constants, cohort), theta, factor


@in_float64
def compute_profile(
    curve: FittedReference, names: tuple[str, ...], name: str, level: float, confirm: Confirm
) -> Profile:
    """The profile of a fit in one of its parameters, whose `names` are in the order of θ.

    If the data do not bound the parameter on one side, the interval ends with its domain. A profile
    that rises above the fit's own maximum is refused, unless "higher_likelihood" is confirmed.
    """
    if curve.controls is None:
        raise InputError("A profile needs the control rows, which a saved or published fit lacks.")
    if curve.weighting:
        raise InputError(
            "With sampling weights the likelihood does not measure precision, so it gives no "
            "interval. Use the robust intervals of fit.summary()."
        )
    index = names.index(name)
    likelihood, estimate, factor = _reparametrise(curve, index, name)
    units = likelihood.units(likelihood.evaluate(estimate))
    breakpoints = Breakpoints()
    if not curve.smooth:
        breakpoints = find_breakpoints(likelihood, [estimate], units)
    maximum = _Point(loglik=float(curve.loglik), theta=estimate)
    profile = _ProfileFunction(likelihood, maximum, index, breakpoints)

    drop, notes = normal_quantile(level) ** 2 / 2, []
    if index in breakpoints.jumps:
        # Twice the drop at a change point is not χ². For a small change in a large cohort, its
        # distribution function is (1 − e^(−x/2))².
        drop = -math.log(1 - math.sqrt(level))
        crossings = find_crossings(likelihood, estimate, index).distinct().values
        sides = either_side(crossings, likelihood.is_real[index])[1:-1].ravel()
        for value in sides[np.argsort(np.abs(sides - estimate[index]))[:_MOST_CROSSINGS]]:
            profile(float(value))
        text = (
            f"The likelihood jumps in {name}, so the threshold is that of a change point, "
            f"{drop:.2f} below the maximum. Values inside the interval can lie below it."
        )
        notes.append(Note("likelihood_jumps", text, parameters=[name], drop=drop))
    threshold = maximum.loglik - drop
    standard_error = np.sqrt(curve.covariance[index, index])
    if likelihood.is_real[index]:
        step = 0.25 * (standard_error or units[index] / np.sqrt(likelihood.events))
    else:
        step = min(0.25 * (standard_error or 1), 0.5)
    limits = [_find_limit(profile, side * step, threshold) for side in (-1, 1)]

    domain = curve.model.domains[index]
    low, high, natural_estimate = domain.natural(factor * np.array([*limits, estimate[index]]))
    if np.isfinite(high - low):
        for value in np.linspace(low, high, _EVEN_VALUES + 2)[1:-1]:
            profile(float(domain.working(value) / factor))
    values = np.array(sorted(profile.finite_values()))
    loglik = np.array([profile(value) for value in values])
    if np.isinf(limits).any():
        text = f"The data do not bound {name} on one side, so the interval ends with its domain."
        notes.append(Note("unbounded_interval", text, parameters=[name]))
    if loglik.max() > maximum.loglik + 1e-3:
        best = values[loglik.argmax()]
        text = (
            f"The likelihood is higher at {name} = {domain.natural(factor * best):.5g} than at the "
            "fit's maximum, so the interval is that of a lower one."
        )
        doubt = Note("higher_likelihood", text, parameters=[name], loglik=float(loglik.max()))
        parameters = unpack(curve.model.free, profile.points[best].theta)
        start = {key: np.asarray(value).tolist() for key, value in parameters.items()}
        notes.append(
            require_confirmation(doubt, confirm, f"Fit again with {option('start', start)}.")
        )
    return Profile(
        parameter=name,
        estimate=natural_estimate,
        low=low,
        high=high,
        level=level,
        threshold=threshold,
        values=copy_read_only(domain.natural(factor * values)),
        loglik=copy_read_only(loglik),
        notes=tuple(notes),
    )


def _find_limit(profile: _ProfileFunction, step: float, threshold: float) -> float:
    """The outermost value at the threshold in the direction of `step`, or infinity."""
    from scipy.optimize import brentq

    def outermost_inside() -> float:
        inside = [value for value, point in profile.points.items() if point.loglik >= threshold]
        return max(inside) if step > 0 else min(inside)

    # The walk goes well below the threshold, in case the profile rises again.
    value = outermost_inside()
    for _ in range(_MOST_STEPS):
        previous = profile(value)
        value += step
        if profile(value) < threshold - 1:
            break
        change = abs(profile(value) - previous)
        if change < 0.15:
            step *= 1.6
        # Flat for this long, the profile has reached a limit of the family.
        if abs(step) > 10 * max(abs(value - step), 1) or (abs(value) > 300 and change < 1e-6):
            break
    inside = outermost_inside()
    beyond = [value for value in profile.points if (value - inside) / step > 0]
    if not beyond:
        return math.copysign(math.inf, step)
    outside = min(beyond, key=lambda value: abs(value - inside))
    return brentq(
        lambda value: max(profile(value) - threshold, -1e3), inside, outside, xtol=1e-8 * abs(step)
    )
