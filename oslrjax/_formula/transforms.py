"""The functions of a formula that learn from the controls: centring, scaling, and bases.

Each keeps what it learnt, such as its knots, in a dict that is saved with the fit, and applies that
to any later data. All but the natural spline are formulaic's.
"""

from typing import Any

import numpy as np

from .._util import InputError, describe_rows
from .grammar import BASIS_FUNCTIONS
from .matrix import BasisColumns

DAMAGED_DESIGN = "The stored covariate design is damaged. Fit the controls and save the fit again."


def has_nothing_to_learn(function: str, options: dict[str, Any]) -> bool:
    return function == "ns" and "knots" in options and "Boundary_knots" in options


def apply_transform(
    function: str,
    values: np.ndarray,
    options: dict[str, Any],
    state: dict[str, Any],
    *,
    label: str,
    is_learning: bool,
) -> np.ndarray | BasisColumns:
    """Apply a transform to values of shape (n,). An empty `state` is filled, with JSON's types.

    `label` is the call as messages show it.
    """
    if not has_nothing_to_learn(function, options):
        if not is_learning and not state:
            raise InputError(DAMAGED_DESIGN)
        n_needed = options.get("degree", 1) + 1
        if is_learning and len(np.unique(values)) < n_needed:
            raise InputError(
                f"{label!r} needs {n_needed} distinct values in the controls, but its column is "
                "constant or has too few. Simplify the term or remove it."
            )
    result: np.ndarray | BasisColumns
    try:
        if function == "bs":
            _check_within_bounds(label, values, options | state)
        if function == "ns":
            result = _apply_natural_spline(values, options, state)
        else:
            result = _apply_formulaic_transform(function, values, options, state)
    except InputError:
        raise
    except (ValueError, TypeError, LookupError) as error:
        advice = "Change its options." if is_learning else DAMAGED_DESIGN
        raise InputError(f"{label!r} cannot be computed: {error} {advice}") from error

    for key, value in state.items():
        if isinstance(value, dict):  # poly keeps its sequences so
            value = [value[index] for index in sorted(value)]
        state[key] = np.asarray(value).tolist()
    return result


def _apply_formulaic_transform(
    function: str, values: np.ndarray, options: dict[str, Any], state: dict[str, Any]
) -> np.ndarray | BasisColumns:
    from formulaic.transforms import TRANSFORMS

    if function == "cr":
        # Its columns would otherwise sum to the intercept.
        options = options | {"constraints": "center"}
    if "constraints" in state:
        state["constraints"] = np.array(state["constraints"], dtype=float)
    transform: Any = TRANSFORMS[function]
    result = transform(values, **options, _state=state)
    if function == "bs" and (np.diff(state["knots"]) < 0).any():
        raise ValueError("its knots must lie within its bounds.")
    if function == "poly":
        return dict(enumerate(np.asarray(result).T, start=1))
    return dict(result) if function in BASIS_FUNCTIONS else result


def _check_within_bounds(label: str, values: np.ndarray, settings: dict[str, Any]) -> None:
    low, high = settings.get("lower_bound", -np.inf), settings.get("upper_bound", np.inf)
    outside = (values < low) | (values > high)
    if outside.any():
        raise InputError(
            f"{label!r} is defined from {low:g} to {high:g}, which excludes "
            f"{describe_rows(outside, values)}. Widen it with lower_bound= and upper_bound=, or "
            "use cr(), which continues as a straight line."
        )


def _apply_natural_spline(
    values: np.ndarray, options: dict[str, Any], state: dict[str, Any]
) -> BasisColumns:
    """As in R, the bounds default to the range, and the knots to quantiles within the bounds."""
    if not state:
        low, high = options.get("Boundary_knots") or (values.min(), values.max())
        inside = values[(low <= values) & (values <= high)]
        df = options.get("df", 1)
        state["bounds"] = [low, high]
        state["knots"] = options.get("knots") or np.quantile(inside, np.arange(1, df) / df).tolist()
    low, high = state["bounds"]
    return natural_spline_basis(values, state["knots"], low, high)


def natural_spline_basis(
    values: np.ndarray, knots: list[float], low: float, high: float
) -> BasisColumns:
    """The basis of R's `splines::ns`, so that published coefficients carry over.

    It starts from the cubic B-splines on these knots, without the first. The natural splines are
    their combinations with no second derivative at either bound, which a QR decomposition of those
    two constraints gives. Beyond the bounds, each continues as a straight line.
    """
    from scipy.interpolate import BSpline

    if not all(low < knot < high for knot in knots):
        raise ValueError("its knots must lie within its bounds, which ties at an end can prevent.")
    order = 4
    all_knots = [low] * order + list(knots) + [high] * order
    b_splines = BSpline(all_knots, np.eye(len(knots) + order)[:, 1:], order - 1)
    nearest = values.clip(low, high)
    extended = b_splines(nearest) + (values - nearest)[:, None] * b_splines(nearest, nu=1)
    rotation, _ = np.linalg.qr(b_splines([low, high], nu=2).T, mode="complete")
    return dict(enumerate((extended @ rotation[:, 2:]).T, start=1))
