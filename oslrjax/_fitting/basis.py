"""Fitting badly conditioned covariates, such as calendar years and their squares, in a basis.

The curve, its covariance and V2 stay in that basis, where no digits cancel. Only what is reported
is taken back to the user's columns and to the patient whose covariates are all 0.
"""

from collections.abc import Callable, Collection

import numpy as np

from .._models import Basis, CovariateFormulas, ParametricReference, Reported

# A column is replaced if the earlier ones, with a constant, leave less than this share of it. The
# others stay as they are, so that a level with no events still runs off along its own axis.
_SHARE_LEFT = 0.05
# Two sets of parameters are taken to give one curve if they agree at this many times and patients.
_POINTS = 128
_NEWTON_STEPS, _PATH_STEPS = 12, 400

# From a share of the centring and a guess to θ and its Jacobian side by side, or None on failure.
_Solver = Callable[[float, np.ndarray], np.ndarray | None]


def choose_basis(
    matrix: np.ndarray, formulas: CovariateFormulas, centred: Collection[str]
) -> Basis | None:
    """Orthogonalise the nearly dependent columns of each formula; None if there are none.

    Only the formulas of the `centred` targets may have a constant taken out.
    """
    from scipy.linalg import solve_triangular

    size = sum(len(formula.names) for formula in formulas.values())
    # The constant comes first, so each new column is [1, X] times a column of `change`.
    change = np.eye(size + 1)
    columns = np.column_stack([np.ones(len(matrix)), matrix[:, :size]])
    first = 1
    for target, formula in formulas.items():
        block = list(range(first, first + len(formula.names)))
        first += len(block)
        if target in centred:
            block.insert(0, 0)
        # The diagonal of R has what the earlier columns leave of each, and R⁻¹ their weights.
        triangle = np.asarray(np.linalg.qr(columns[:, block], mode="r"))
        left = abs(triangle.diagonal())
        for place in np.flatnonzero(left < _SHARE_LEFT * np.linalg.norm(triangle, axis=0)):
            weights = solve_triangular(triangle[:place, :place], triangle[:place, place])
            residual_sd = left[place] / np.sqrt(len(matrix))
            change[block[: place + 1], block[place]] = np.append(-weights, 1.0) / residual_sd
    if np.array_equal(change, np.eye(size + 1)):
        return None
    return Basis(matrix=change[1:, 1:], offset=change[0, 1:])


def find_centred_targets(basis: Basis | None, formulas: CovariateFormulas) -> list[str]:
    """The targets from whose columns this basis takes a constant."""
    if basis is None:
        return []
    targets = [target for target, formula in formulas.items() for _ in formula.names]
    centred = (target for target, offset in zip(targets, basis.offset, strict=True) if offset != 0)
    return list(dict.fromkeys(centred))


def report_in_original_columns(
    fit: ParametricReference, time: np.ndarray, covariates: np.ndarray
) -> Reported | None:
    """The same curve for the user's own columns; None if the family cannot absorb the constant.

    No rule is known for that in general. So the origin is moved a little, and the family's own
    parameters are solved for those that keep every patient's Λ.
    """
    basis, theta = fit.basis, fit.theta
    assert basis is not None
    n_family = theta.size - len(basis.offset)
    solve = _make_solver(fit, basis, time, covariates)
    result = start = np.column_stack([theta, np.eye(theta.size)])
    if basis.offset.any():
        step = 0.25 / max(np.abs(basis.offset * theta[n_family:]).sum(), 1e-3)
        near = solve(step, start)
        if near is None:
            return None
        further = solve(2 * step, 2 * near - start)
        if further is not None and np.allclose(further, 2 * near - start, rtol=1e-8, atol=1e-9):
            # Usually centring only shifts them, which is exact however far away the origin is.
            result = start + (near - start) / step
        else:
            result = _follow_path(solve, start, step)
            result[n_family:] = start[n_family:]
    result[n_family:] = basis.matrix @ result[n_family:]
    return Reported(theta=result[:, 0], jacobian=result[:, 1:])


def _make_solver(
    fit: ParametricReference, basis: Basis, time: np.ndarray, covariates: np.ndarray
) -> _Solver:
    """Gauss-Newton steps that match log Λ, and its gradient, at a sample of times and patients."""
    n_family = fit.theta.size - len(basis.offset)
    time = np.geomspace(time[time > 0].min(), time.max(), _POINTS)
    covariates = covariates[np.random.default_rng(0).integers(len(covariates), size=_POINTS)]
    cumulative, gradient = fit.cumulative(time, covariates)
    usable = (cumulative > 1e-8) & (cumulative < 1e8)
    target = cumulative[usable, None]
    target_slopes = gradient[usable] / target

    def solve(share: float, guess: np.ndarray) -> np.ndarray | None:
        theta, shifted = guess[:, 0].copy(), covariates[usable]
        shifted[:, : len(basis.offset)] -= share * basis.offset
        for _ in range(_NEWTON_STEPS):
            value, slopes = fit.replace(theta=theta).cumulative(time[usable], shifted)
            slopes = slopes / value[:, None]
            residuals = np.column_stack([np.log(target / value[:, None]), target_slopes - slopes])
            if not np.isfinite(residuals).all():
                return None
            scale = np.linalg.norm(slopes[:, :n_family], axis=0) + 1e-10
            scaled_step = np.linalg.lstsq(slopes[:, :n_family] / scale, residuals, 1e-11)[0]
            step = np.zeros_like(guess)
            step[:n_family] = scaled_step / scale[:, None]
            theta += step[:, 0]
            if np.abs(residuals[:, 0]).max(initial=0.0) < 1e-10:
                return np.column_stack([theta, np.eye(theta.size) + step[:, 1:]])
        return None

    return solve


def _follow_path(solve: _Solver, start: np.ndarray, step: float) -> np.ndarray:
    """Take out the whole constant in small steps. It is NaN if the parameters overflow."""
    share, current = 0.0, start
    for _ in range(_PATH_STEPS):
        following = solve(min(share + step, 1.0), current)
        if following is None:
            step /= 2
        elif share + step >= 1:
            return following
        else:
            share, current, step = share + step, following, 1.3 * step
    return start * np.nan
