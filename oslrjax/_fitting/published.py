"""A reference curve from published estimates and their covariance."""

import math
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from .._checks import check_choice, check_count, check_number
from .._errors import InputError
from .._family.family import Family, check_family
from .._family.parameters import natural_slope
from .result import Fit


def check_covariance(matrix: np.ndarray) -> np.ndarray:
    """The matrix's pseudo-inverse, if it is a covariance."""
    if not np.isfinite(matrix).all() or (matrix.diagonal() < 0).any():
        raise InputError("cov must be finite, with variances of 0 or more on its diagonal.")
    se = np.sqrt(matrix.diagonal())
    scale = np.outer(np.where(se > 0, se, 1.0), np.where(se > 0, se, 1.0))
    correlation = matrix / scale
    if np.abs(correlation - correlation.T).max(initial=0.0) > 1e-6:
        raise InputError("cov is not symmetric. Check the entries on both sides of its diagonal.")
    if np.linalg.eigvalsh(correlation).min(initial=0.0) < -1e-8:
        raise InputError(
            "cov is not positive semi-definite, so it is no covariance. Check its entries, and "
            "use more digits if they were rounded."
        )
    return np.linalg.pinv(correlation, hermitian=True) / scale


def published(
    family: Family,
    params: Mapping[str, ArrayLike],
    cov: ArrayLike,
    *,
    cov_scale: str,
    n: int | None = None,
    max_time: float | None = None,
) -> Fit:
    """A reference from estimates that someone else made.

    Args:
        params: The estimates on the natural scale.
        cov: Their covariance, in the order of `params`, and not multiplied by n.
        cov_scale: "natural", or "log" if it is that of the logs of positive parameters and the
            logits of unit ones, as flexsurv's `vcov` is. A mix-up is silent: no default.
        n: The number of controls, for the record.
        max_time: The controls' longest follow-up, which enables the warning on extrapolation.
    """
    check_choice("cov_scale", cov_scale, ("natural", "log"))
    curve = check_family(family).at(**params)
    free, size = curve._model.free, curve._theta.size
    try:
        matrix = np.atleast_2d(np.asarray(cov, dtype=float))
    except (TypeError, ValueError):
        raise InputError("cov must be a square matrix of numbers.") from None
    if matrix.shape != (size, size):
        raise InputError(
            f"cov has shape {matrix.shape}, but {family.name} has {size} estimated values. Give a "
            "square matrix with one row for each."
        )
    ours = [label for parameter in free for label in parameter.labels]
    theirs = [x for name in params for x in family._parameter(name).labels if x in ours]
    labels = [str(label) for label in getattr(cov, "columns", ())]
    order = [(labels if sorted(labels) == sorted(ours) else theirs).index(x) for x in ours]
    matrix = matrix[np.ix_(order, order)]
    if cov_scale == "natural":
        slopes = np.array(list(map(natural_slope, curve._model.kinds, curve._theta)))
        matrix = matrix / np.outer(slopes, slopes)
    return Fit(
        family=curve.family,
        _theta=curve._theta,
        _covariance=matrix,
        _undetermined=curve._undetermined,
        _information=check_covariance(matrix),
        loglik=math.nan,
        converged=True,
        n=math.nan if n is None else float(check_count("n", n)),
        events=math.nan,
        _last_time=math.nan if max_time is None else check_number("max_time", max_time),
    )
