"""Natural cubic splines in the basis of R's `splines::ns`, so that coefficients carry over."""

from typing import Any

import numpy as np


def natural_spline(
    values: np.ndarray,
    df: int = 1,
    knots: list[float] | None = None,
    Boundary_knots: list[float] | None = None,
    *,
    _state: dict[str, Any],
) -> dict[int, np.ndarray]:
    """`_state` keeps the knots that were learnt, as formulaic's own transforms do."""
    from scipy.interpolate import BSpline

    if not (knots and Boundary_knots) and not _state:
        low, high = _state["bounds"] = Boundary_knots or [values.min(), values.max()]
        inside = values[(low <= values) & (values <= high)]
        _state["knots"] = knots or np.quantile(inside, np.arange(1, df) / df).tolist()
    fixed: dict[str, Any] = _state or {"bounds": Boundary_knots, "knots": knots}
    (low, high), inner = fixed["bounds"], fixed["knots"]
    if not all(low < knot < high for knot in inner):
        raise ValueError("its knots must lie within its bounds, which ties at an end can prevent.")
    splines = BSpline([*[low] * 4, *inner, *[high] * 4], np.eye(len(inner) + 4)[:, 1:], 3)
    nearest = values.clip(low, high)
    basis = splines(nearest) + (values - nearest)[:, None] * splines(nearest, 1)
    # The combinations whose second derivative is 0 at both bounds.
    straight = np.linalg.qr(splines([low, high], 2).T, mode="complete")[0][:, 2:]
    return dict(enumerate((basis @ straight).T, start=1))
