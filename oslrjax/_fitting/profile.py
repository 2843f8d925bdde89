"""The profile likelihood of one parameter, and the interval within which it stays high."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._models import Basis, in_basis, normal_quantile, unpack
from .._runtime import copy_read_only, in_float64
from .._util import Confirm, Displayed, InputError, Note, Table, require_confirmation
from .fitted import FittedReference
from .kinks import Kinks, climb_pieces, crossings, find_kinks
from .problem import Problem
from .search import Single

_MOST_STEPS, _MOST_PLACES = 60, 1500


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
        header = ("parameter", "estimate", *(f"{100 * self.level:g}% {x}" for x in ("low", "high")))
        row = (self.parameter, self.estimate, self.low, self.high)
        return Table("Profile likelihood", header, [row], self.notes)


class _Point(NamedTuple):
    loglik: float
    theta: np.ndarray


def _on_reported_axis(
    curve: FittedReference, index: int, name: str
) -> tuple[Problem, np.ndarray, float]:
    """The problem and estimate with an element that is the reported one, divided by a factor."""
    rows, basis, reported = curve.controls, curve.basis, curve.reported
    assert rows is not None
    theta, factor = curve.theta.copy(), 1.0
    if basis is not None and reported is not None and rows.covariates is not None:
        own, axis = theta.size - len(basis.offset), np.eye(theta.size)[index]
        if index >= own:
            change, factor = (
                np.eye(len(basis.offset)),
                np.linalg.norm(basis.matrix[index - own]).item(),
            )
            change[index - own] = basis.matrix[index - own] / factor
            rows = in_basis(rows, Basis(np.linalg.inv(change), 0 * basis.offset))
            theta[own:] = change @ theta[own:]
        elif not np.allclose(reported.jacobian[index], axis, atol=1e-6):
            raise InputError(
                f"{name} describes a patient whose covariates are all 0, far outside the data. "
                "Centre them, as in center(year), and fit again."
            )
    return Problem(curve.model, curve.constants, rows), theta, factor


@in_float64
def profile(
    curve: FittedReference, names: tuple[str, ...], name: str, level: float, confirm: Confirm
) -> Profile:
    if curve.controls is None:
        raise InputError("A profile needs the control rows, which a saved or published fit lacks.")
    if curve.weighting:
        raise InputError(
            "With sampling weights the likelihood does not measure precision, so it gives no "
            "interval. Use the robust intervals of fit.summary()."
        )
    index, drop = names.index(name), normal_quantile(level) ** 2 / 2
    problem, estimate, factor = _on_reported_axis(curve, index, name)
    units = problem.units(problem.newton(estimate, 1))
    kinks = Kinks() if curve.smooth else find_kinks(problem, [estimate], units)
    others = Kinks(*(kind - {index} for kind in kinks))
    held, notes = np.arange(len(estimate)) == index, []
    points = {float(estimate[index]): _Point(float(curve.loglik), estimate)}

    def height(value: float) -> float:
        if value not in points:
            usable = (x for x in points if np.isfinite(points[x].loglik))
            nearest = points[min(usable, key=lambda x: abs(x - value))].theta
            starts = [np.where(held, value, own) for own in (nearest, estimate)]
            # A limit that one point ran to must not trap the next, so both starts are tried.
            if others.elements:
                one = starts[1][None, None], np.ones(1, bool)
                starts = [climb_pieces(Single(problem), others, *one, held)[0, 0]]
            ends = (problem.newton(own, held=held | others.mask(len(held))) for own in starts)
            found = [_Point(float(end.loglik), end.theta) for end in ends if end.loglik > -np.inf]
            points[value] = max(
                found, key=lambda point: point.loglik, default=_Point(-np.inf, estimate)
            )
        return points[value].loglik

    if index in kinks.jumps:
        # Twice the drop at a change point is not χ²: its distribution function is (1 − e^(−x/2))².
        drop = -math.log(1 - math.sqrt(level))
        places = crossings(problem, estimate, index).sides[1:-1].ravel()
        for place in places[np.argsort(np.abs(places - estimate[index]))[:_MOST_PLACES]]:
            height(float(place))
        notes.append(
            Note(
                "likelihood_jumps",
                f"The likelihood jumps in {name}, so the threshold is that of a change point, "
                f"{drop:.2f} below the maximum. Values inside the interval can lie below it.",
                parameters=[name],
                drop=drop,
            )
        )
    threshold = float(curve.loglik) - drop
    unit = units[index] / np.sqrt(problem.events)
    step = 0.25 * (np.sqrt(curve.covariance[index, index]) or (unit if problem.real[index] else 1))
    limits = [
        _walk(height, points, side * min(step, np.inf if problem.real[index] else 0.5), threshold)
        for side in (-1, 1)
    ]

    domain = curve.model.domains[index]
    low, high, own = domain.natural(factor * np.array([*limits, estimate[index]]))
    # Steps that are even on the working scale leave gaps on the natural one.
    for value in np.linspace(low, high, 14)[1:-1] if np.isfinite(high - low) else ():
        height(float(domain.working(value) / factor))
    values = np.array(sorted(x for x in points if np.isfinite(points[x].loglik)))
    loglik = np.array([points[x].loglik for x in values])
    if np.isinf(limits).any():
        notes.append(
            Note(
                "unbounded_interval",
                f"The data do not bound {name} on one side, so the interval ends with its domain.",
                parameters=[name],
            )
        )
    if loglik.max() > curve.loglik + 1e-3:
        best = domain.natural(factor * values[loglik.argmax()])
        doubt = Note(
            "higher_likelihood",
            f"The likelihood is higher at {name} = {best:.5g} than at the fit's maximum, so the "
            "interval is that of a lower one.",
            parameters=[name],
            loglik=float(loglik.max()),
        )
        highest = unpack(curve.model.free, points[values[loglik.argmax()]].theta)
        start = {key: np.asarray(value).tolist() for key, value in highest.items()}
        notes.append(require_confirmation(doubt, confirm, f"Fit again with start={start}."))
    return Profile(
        parameter=name,
        estimate=own,
        low=low,
        high=high,
        level=level,
        threshold=threshold,
        values=copy_read_only(domain.natural(factor * values)),
        loglik=copy_read_only(loglik),
        notes=tuple(notes),
    )


def _walk(
    height: Callable[[float], float], points: dict[float, _Point], step: float, threshold: float
) -> float:
    """The outermost value at the threshold in the direction of `step`, or infinity."""
    from scipy.optimize import brentq

    def outermost() -> float:
        return max((x for x in points if points[x].loglik >= threshold), key=lambda x: x / step)

    value = outermost()
    for _ in range(_MOST_STEPS):
        before, value = height(value), value + step
        if height(value) < threshold - 1:
            break
        step *= 1.6 if abs(height(value) - before) < 0.15 else 1
        # Level for this long, the profile has reached a limit of the family.
        if abs(step) > 10 * max(abs(value - step), 1) or (
            abs(value) > 300 and abs(height(value) - before) < 1e-6
        ):
            break
    inside = outermost()
    beyond = [x for x in points if (x - inside) / step > 0]
    if not beyond:
        return math.copysign(math.inf, step)
    outside = min(beyond, key=lambda x: abs(x - inside))
    return brentq(
        lambda x: max(height(x) - threshold, -1e3), inside, outside, xtol=1e-8 * abs(step)
    )
