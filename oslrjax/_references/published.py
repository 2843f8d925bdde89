"""A reference curve from published estimates and their covariance."""

import math
from collections.abc import Iterable, Mapping
from decimal import Decimal
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._fitting import Fit, assumption, check_covariance, check_targets, make_fit
from .._models import (
    Curve,
    Family,
    Reference,
    check_family,
    coefficient_names,
    effects_of,
    natural_slopes,
    reference_of,
)
from .._protocol import Scope
from .._util import (
    Confirm,
    InputError,
    Note,
    TimeMetadata,
    check_choice,
    check_count,
    check_number,
    check_unit,
    require_confirmation,
)

_MOST_CONTROLS = 10**12


def _rounding(matrix: np.ndarray) -> np.ndarray:
    """Half a unit in the last digit that was printed, to fixed decimals or significant digits."""
    written = [
        Decimal(repr(x)).normalize() for x in matrix.ravel().tolist() if 0 < abs(x) < math.inf
    ]
    if not written:
        return np.zeros_like(matrix)
    # A lone 0.04 is more often exact than it is a single digit.
    digits = max(2, *(len(x.as_tuple().digits) for x in written))
    last = min(*(int(x.as_tuple().exponent) for x in written), max(written).adjusted() - 1)
    size = np.floor(np.log10(np.where(matrix == 0, 1e-300, np.abs(matrix))))
    return np.where(matrix == 0, 0.0, 0.5 * 10 ** np.maximum(size - digits + 1, last))


def _repair_doubts(matrix: np.ndarray) -> list[Note]:
    """R's nearPD replaces the smallest eigenvalues by 1e-8 of the largest."""
    values = np.linalg.eigvalsh(matrix)
    if not (len(values) and 0.9e-8 * values[-1] < values[0] < 1.1e-8 * values[-1]):
        return []
    text = (
        "This covariance looks repaired, as flexsurv's vcov() is when it is nearly singular, and "
        "V2 can then be far too small."
    )
    return [Note("published_covariance", text)]


def _precision_doubts(curve: Reference, data: Any) -> list[Note]:
    """Of a covariance that is smaller than the controls' events allow.

    If the parameters can multiply the hazard, the information on the log of that factor is the
    number of events. By the Cramér-Rao bound, no log Λ(t) then has a variance below its inverse.
    """
    origin = curve.origin
    count, noun = (origin.n, "controls") if math.isnan(origin.events) else (origin.events, "events")
    if math.isnan(count) or origin.rounding is None or curve.is_known:
        return []
    patients = curve.covariates(data)
    typical = None if patients is None else patients.mean(axis=0, keepdims=True)
    values, gradients = curve.for_each_kind(np.geomspace(1e-4, 1e9, 256), typical)
    usable = (values > 1e-3) & (values < 5) & np.isfinite(gradients).all(axis=-1)
    slopes = gradients[usable] / values[usable][:, None]
    # With fewer times than parameters, any curve would seem to be scalable.
    if len(slopes) <= sum(parameter.size for parameter in curve.model.free):
        return []
    if not np.allclose(slopes @ np.linalg.lstsq(slopes, np.ones(len(slopes)))[0], 1, atol=1e-6):
        return []
    variances = np.sum(slopes @ curve.covariance * slopes, axis=1)
    rounding = np.sum(np.abs(slopes) @ origin.rounding * np.abs(slopes), axis=1)
    # A robust covariance can be somewhat below the bound by chance.
    if (variances + rounding).min() * count >= 0.7:
        return []
    share = float(variances.min() * count)
    text = (
        f"This covariance has a precision that {count:.0f} {noun} cannot achieve: the variance of "
        f"the log cumulative hazard is {share:.0%} of the least possible, so p-values would be too "
        "small."
    )
    return [Note("published_covariance", text, share=share)]


def published(
    family: Family,
    params: Mapping[str, ArrayLike],
    cov: ArrayLike,
    *,
    cov_scale: str,
    n: int | None = None,
    max_time: float | None = None,
    events: int | None = None,
    covariates: Mapping[str, str] | None = None,
    data: Any = None,
    unit: str | None = None,
    confirm: Confirm = None,
) -> Fit:
    """A reference from estimates that someone else made.

    Args:
        params: The estimates on the natural scale.
        cov: Their covariance, in the order of `params`, and not multiplied by n.
        cov_scale: "natural", or "log" if it is that of the logs of positive parameters and the
            logits of unit ones, as flexsurv's is. A mix-up is silent: no default.
        n: The number of controls.
        max_time: The controls' longest follow-up, which enables the warning on extrapolation.
        events: The controls' events. These, or failing that `n`, bound how small V2 can be, so
            that a damaged covariance is refused.
        covariates: For a regression model, its formulas as in `oj.fit`. `params` then has each
            coefficient too, under a name such as "ph:age". Write any centring out in full, as in
            "I(age - 60)", and a factor's levels with the baseline first, as in
            "C(stage, levels=['I', 'II'])".
        data: With `covariates`, any table that has their columns, such as the trial's.
        unit: The unit of time, such as "months".
        confirm: "published_covariance" accepts a covariance that looks repaired or too small.

    >>> reference = oj.published(
    ...     oj.families.exponential, {"rate": 0.05, "ph:male": 0.4},
    ...     [[0.02, -0.02], [-0.02, 0.035]], cov_scale="log",
    ...     covariates={"ph": "male"}, data={"male": [0, 1]},
    ... )
    >>> print(reference.survival(12, data={"male": [0, 1]}).round(3))
    [0.549 0.409]
    """
    check_choice("cov_scale", cov_scale, ("natural", "log"))
    designs = _designs(check_family(family), covariates, data)
    names = coefficient_names(designs)
    if designs:
        from .._formula import respelt

        params = respelt(params, names)
    if designs and set(names) != {name for name in params if ":" in name}:
        raise InputError(
            f"These covariates have the coefficients {', '.join(names)}. Give each in params under "
            "that name. If a factor has other levels in the paper, write C(x, levels=[...])."
        )
    curve = family.at(**{name: value for name, value in params.items() if name not in names})
    coefficients = [check_number(name, params[name], -math.inf) for name in names]
    known = of_controls(curve, n, events, max_time, unit)
    known = known.replace(
        model=known.model.with_effects(effects_of(designs)),
        theta=np.append(known.theta, coefficients),
    )
    size = known.theta.size
    try:
        matrix = np.atleast_2d(np.asarray(cov, dtype=float))
    except (TypeError, ValueError, OverflowError):
        raise InputError("cov must be a square matrix of numbers.") from None
    if matrix.shape != (size, size):
        raise InputError(
            f"cov has shape {matrix.shape}, but {family.name} has {size} estimated values. Give a "
            "square matrix with one row for each."
        )
    ours = [label for parameter in known.model.free for label in parameter.labels] + names
    listed = ([name] if name in names else family._parameter(name).labels for name in params)
    theirs = [label for labels in listed for label in labels if label in ours]
    labels = [str(label) for label in getattr(cov, "columns", ())]
    labels = list(respelt(dict.fromkeys(labels), names)) if designs else labels
    order = [(labels if sorted(labels) == sorted(ours) else theirs).index(x) for x in ours]
    matrix = matrix[np.ix_(order, order)]
    rounding, change = _rounding(matrix), np.ones(size)
    if cov_scale == "natural":
        change = natural_slopes(known.model.domains, known.theta)
    covariance = matrix / np.outer(change, change)
    check_covariance(covariance)
    known = known.described(designs=designs, rounding=rounding / np.outer(change, change))
    remedy = "Use solve(fit$opt$hessian) from R, or fit the rows here."
    notes = [require_confirmation(doubt, confirm, remedy) for doubt in _repair_doubts(matrix)]
    remedy = "Check cov_scale, and that cov holds variances and was not divided by n."
    for doubt in _precision_doubts(known.replace(covariance=covariance), data):
        notes.append(require_confirmation(doubt, confirm, remedy))
    if designs:
        notes.append(
            assumption(
                "the covariates are coded as the paper coded them, and the trial's patients "
                "lie within the range of its controls."
            )
        )
    return with_covariance(curve.family, known, covariance, notes)


def of_controls(
    curve: Curve, n: int | None, events: int | None, max_time: float | None, unit: str | None
) -> Reference:
    """A known curve, with what a paper says of the controls that it came from."""
    last = math.nan if max_time is None else check_number("max_time", max_time)
    own = reference_of(curve).replace(scope=Scope.between(0, last, TimeMetadata(check_unit(unit))))
    return own.described(
        n=math.nan if n is None else float(check_count("n", n, 1, _MOST_CONTROLS)),
        events=math.nan
        if events is None
        else float(check_count("events", events, 1, n or _MOST_CONTROLS)),
    )


def with_covariance(
    family: Family, known: Reference, covariance: np.ndarray, notes: Iterable[Note]
) -> Fit:
    """A known curve as an estimate, whose covariance is on the working scale."""
    parts = {"covariance": covariance, "undetermined": 0 * covariance, "loglik": np.array(np.nan)}
    return make_fit(family, known.replace(**parts), check_covariance(covariance), notes)


def _designs(family: Family, covariates: Mapping[str, str] | None, data: Any) -> dict[str, Any]:
    if (not covariates) != (data is None) or not isinstance(covariates or {}, Mapping):
        raise InputError(
            "Give covariates= as in {'ph': 'age + sex'}, together with data=, a table that has "
            "those columns."
        )
    if not covariates:
        return {}
    from .._formula import Design

    designs = {key: Design.learn(text, data, full_rank=False) for key, text in covariates.items()}
    if any(own.to_json()["transforms"] for own in designs.values()):
        raise InputError(
            "A transform such as center, scale, poly or a spline would be learnt from this table, "
            "not from the paper's controls. Write it out with their numbers, as in I(age - 60)."
        )
    check_targets(family, designs)
    return designs
