"""Fitting badly conditioned covariates, such as calendar years and their squares, in a basis.

The curve, its covariance and V2 stay in that basis, where no digits cancel. Only what is reported
is taken back to the user's columns and to the patient whose covariates are all 0.
"""

from collections.abc import Callable, Collection, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from .._models import Basis, Reference, Reported

if TYPE_CHECKING:
    from .._formula import Design

# A column is replaced if the earlier ones, with a constant, leave less than this share of it. The
# others stay as they are, so that a level with no events still runs off along its own axis.
_LEFT = 0.05
_ROWS = 128


def choose_basis(
    matrix: np.ndarray, designs: Mapping[str, "Design"], centred: Collection[str]
) -> Basis | None:
    """None if the columns are sound. Only the `centred` targets may have a constant taken out."""
    from scipy.linalg import solve_triangular

    size, first = sum(len(design.names) for design in designs.values()), 0
    # The constant comes first, so each new column is [1, X] times a column of this.
    change = np.eye(size + 1)
    columns = np.column_stack([np.ones(len(matrix)), matrix[:, :size]])
    for target, design in designs.items():
        own = [*range(first + 1, first + 1 + len(design.names))]
        block = [0, *own] if target in centred else own
        # The diagonal of R has what the earlier columns leave of each, and R⁻¹ their weights.
        triangle = np.asarray(np.linalg.qr(columns[:, block], mode="r"))
        left = triangle.diagonal()
        for place in np.flatnonzero(abs(left) < _LEFT * np.linalg.norm(triangle, axis=0)):
            weights = solve_triangular(triangle[:place, :place], triangle[:place, place])
            spread = abs(left[place]) / np.sqrt(len(matrix))
            change[block[: place + 1], block[place]] = np.append(-weights, 1.0) / spread
        first += len(design.names)
    return (
        None if np.array_equal(change, np.eye(size + 1)) else Basis(change[1:, 1:], change[0, 1:])
    )


def offset_targets(basis: Basis | None, designs: Mapping[str, "Design"]) -> list[str]:
    owners = [target for target, design in designs.items() for _ in design.names]
    return (
        [] if basis is None else list(dict.fromkeys(np.array(owners)[basis.offset != 0].tolist()))
    )


def reported(curve: Reference, time: np.ndarray, covariates: np.ndarray) -> Reported | None:
    """The same curve for the user's own columns; None if the family cannot absorb the constant.

    No rule is known for that in general. So the origin is moved a little, and the family's own
    parameters are solved for those that keep every patient's Λ.
    """
    basis, theta = curve.origin.basis, curve.theta
    assert basis is not None
    own = theta.size - len(basis.offset)
    time = np.geomspace(time[time > 0].min(), time.max(), _ROWS)
    covariates = covariates[np.random.default_rng(0).integers(len(covariates), size=_ROWS)]
    wanted, slopes = curve.cumulative(time, covariates)
    usable = (wanted > 1e-8) & (wanted < 1e8)
    wanted, slopes = wanted[usable, None], slopes[usable] / wanted[usable, None]

    def moved(share: float, guess: np.ndarray) -> np.ndarray | None:
        """θ and its Jacobian side by side, with this share of the offset taken out."""
        at, shifted = guess[:, 0].copy(), covariates[usable]
        shifted[:, : len(basis.offset)] -= share * basis.offset
        for _ in range(12):
            value, gradient = curve.replace(theta=at).cumulative(time[usable], shifted)
            gradient = gradient / value[:, None]
            gaps = np.column_stack([np.log(wanted / value[:, None]), slopes - gradient])
            if not np.isfinite(gaps).all():
                return None
            scale = np.linalg.norm(gradient[:, :own], axis=0) + 1e-10
            change = np.zeros_like(guess)
            change[:own] = (
                np.linalg.lstsq(gradient[:, :own] / scale, gaps, 1e-11)[0] / scale[:, None]
            )
            at += change[:, 0]
            if np.abs(gaps[:, 0]).max(initial=0.0) < 1e-10:
                return np.column_stack([at, np.eye(theta.size) + change[:, 1:]])
        return None

    found = start = np.column_stack([theta, np.eye(theta.size)])
    if basis.offset.any():
        step = 0.25 / max(np.abs(basis.offset * theta[own:]).sum(), 1e-3)
        if (near := moved(step, start)) is None:
            return None
        further = moved(2 * step, 2 * near - start)
        if further is not None and np.allclose(further, 2 * near - start, rtol=1e-8, atol=1e-9):
            # Usually it only shifts them, which is exact however far away the origin is.
            found = start + (near - start) / step
        else:
            found = _followed(moved, start, step)
            found[own:] = start[own:]
    found[own:] = basis.matrix @ found[own:]
    return Reported(found[:, 0], found[:, 1:])


def _followed(moved: Callable[..., Any], start: np.ndarray, step: float) -> np.ndarray:
    """The end of the path in small steps, or NaN if it leaves the floating-point numbers."""
    share, at = 0.0, start
    for _ in range(400):
        following = moved(min(share + step, 1.0), at)
        if following is None:
            step /= 2
        elif share + step >= 1:
            return following
        else:
            share, at, step = share + step, following, 1.3 * step
    return start * np.nan
