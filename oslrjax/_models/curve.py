"""One survival curve, known or estimated, with delta-method intervals."""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass
from statistics import NormalDist
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from .._protocol import Scope
from .._runtime import Array, apply_in_blocks, compile_kernel, copy_read_only, in_float64, to_numpy
from .._util import (
    Displayed,
    InputError,
    Note,
    Table,
    as_times,
    caveat,
    check_choice,
    check_count,
    check_number,
    warn,
)
from . import functions
from .estimand import Estimand, estimated
from .functions import check_argument
from .limits import LATEST_TIME, apply_limits, check_defined, survival_from_cumulative
from .model import Model, with_gradient
from .parameters import unpack
from .parametric import Reference, coefficient_names, effects_of
from .soundness import defect_within, inaccuracy
from .surviving import GIVEN_SURVIVAL
from .view import Layout

if TYPE_CHECKING:
    import pandas as pd

    from .family import Family

C = TypeVar("C", bound="Curve")
_QUANTITIES = ("survival", "cumulative_hazard", "hazard", "quantile", "restricted_mean")
MAX_SAMPLE = 10**8


@compile_kernel(static=2)
def _with_gradient(
    function: Callable[..., Array], model: Model, theta: Array, constants: Array, rows: Any
) -> tuple[Array, Array]:
    return with_gradient(lambda at: function(model, at, constants, *rows), theta)


@compile_kernel(static=2)
def _alone(
    function: Callable[..., Array], model: Model, theta: Array, constants: Array, rows: Any
) -> tuple[Array, None]:
    return function(model, theta, constants, *rows), None


def normal_quantile(level: float) -> float:
    """The multiple of a standard error for a two-sided interval."""
    level = check_number("level", level, 0, 1)
    below = 0.5 + level / 2
    # For a level next to 1, that sum is rounded to 1.
    return NormalDist().inv_cdf(below) if below < 1 else -NormalDist().inv_cdf((1 - level) / 2)


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Curve(Displayed):
    """A survival curve. `family.at(...)` makes a known one, and a fit is an estimated one.

    With covariates, `data` gives them: one row for all values of `t`, or one row for each.
    `survived` is likewise a time to which the patient is known to have survived. Times, quantiles
    and means then still count from the origin.
    """

    family: "Family"
    _reference: Reference

    @property
    def unit(self) -> str | None:
        """The unit of time, such as "months", if it was stated."""
        return self._reference.scope.time_metadata.unit

    @property
    def params(self) -> dict[str, Any]:
        """The parameters on their natural scale, and any coefficients."""
        theta = self._reported_theta
        with np.errstate(over="ignore"):
            values = {**self.family._fixed, **unpack(self._reference.model.free, theta)}
        declared = self.family.declaration.parameters
        own = {p.name: copy_read_only(values[p.name]) for p in declared if not p.setting}
        names = coefficient_names(self._reference.origin.designs)
        return own | dict(zip(names, theta[theta.size - len(names) :], strict=True))

    def cumulative_hazard(self, t: ArrayLike, *, data: Any = None, survived: Any = None) -> Any:
        return self._evaluate(functions.cumulative_hazard, t, data, survived)[0]

    def hazard(self, t: ArrayLike, *, data: Any = None, survived: Any = None) -> Any:
        return self._evaluate(functions.hazard, t, data, survived)[0]

    def survival(self, t: ArrayLike, *, data: Any = None, survived: Any = None) -> Any:
        cumulative = functools.partial(self.cumulative_hazard, data=data, survived=survived)
        return survival_from_cumulative(cumulative, as_times("t", t))

    def density(self, t: ArrayLike, *, data: Any = None, survived: Any = None) -> Any:
        return self._evaluate(functions.density, t, data, survived)[0]

    def quantile(self, p: ArrayLike, *, data: Any = None, survived: Any = None) -> Any:
        """The time by which a share `p` has had the event; infinite if that never happens."""
        return self._evaluate(functions.quantile, p, data, survived)[0]

    def restricted_mean(self, t: ArrayLike, *, data: Any = None, survived: Any = None) -> Any:
        """The area under the survival curve from 0 to `t`."""
        return self._evaluate(functions.restricted_mean, t, data, survived)[0]

    def sample(self, size: int, *, seed: int, data: Any = None, survived: Any = None) -> np.ndarray:
        """Simulated event times; infinite for the cured."""
        generator = np.random.default_rng(check_count("seed", seed, 0))
        shares = generator.random(check_count("size", size, 1, MAX_SAMPLE))
        return self._evaluate(functions.quantile, shares, data, survived, at_limits=False)[0]

    @in_float64
    def predict(
        self,
        quantity: str,
        at: ArrayLike,
        *,
        data: Any = None,
        level: float = 0.95,
        survived: Any = None,
    ) -> "pd.DataFrame":
        """A table of estimates with standard errors and delta-method intervals.

        `quantity` is "survival", "cumulative_hazard", "hazard", "quantile" or "restricted_mean".
        Intervals are symmetric in log(−log S) for survival, in the logit of the share of `t` for
        the restricted mean, and in the log otherwise. They are NaN where the data cannot tell.
        """
        import pandas as pd

        check_choice("quantity", quantity, _QUANTITIES)
        function = getattr(functions, "cumulative_hazard" if quantity == "survival" else quantity)
        points = np.ravel(check_argument(function, at))
        estimate, gradient = self._evaluate(function, points, data, survived, with_slopes=True)
        own = self._reference
        # The square of a huge or tiny gradient would leave the floating-point numbers.
        size = np.abs(gradient).max(axis=1, initial=0.0)
        direction = gradient / np.where(size > 0, size, 1.0)[:, None]
        se = size * np.sqrt(np.abs(np.sum(direction @ own.covariance * direction, axis=1)))
        open_ended = np.abs(gradient @ own.undetermined.T).sum(axis=1) > 1e-4 * estimate + 1e-9
        se = np.where(open_ended | np.isinf(estimate), np.nan, se)
        first = {"p" if quantity == "quantile" else "time": np.broadcast_to(points, se.shape)}
        # The time already survived is certain, so the interval is that of the rest.
        certain: Any = 0.0
        if survived is not None and quantity in ("quantile", "restricted_mean"):
            certain = np.minimum(as_times("survived", survived).ravel(), estimate)
        estimate, points = estimate - certain, np.minimum(points, LATEST_TIME) - certain
        # A value that underflows to 0, or is 0 in the limit, has no error left to show.
        se = np.where((estimate == 0) & ~open_ended, 0.0, se)
        spread = np.where(se == 0, 0.0, normal_quantile(level) * se / estimate)
        lower, upper = estimate * np.exp(-spread), estimate * np.exp(spread)
        if quantity == "survival":
            # An infinite Λ leaves nobody, whatever its error.
            lower, upper = (np.where(np.isinf(estimate), np.inf, x) for x in (lower, upper))
            estimate, lower, upper = np.exp(-estimate), np.exp(-upper), np.exp(-lower)
            se = np.where(estimate == 0, 0.0, se * estimate)
        elif quantity == "restricted_mean":
            odds = np.where(points > 0, np.maximum(points / estimate - 1, 1e-16), 0.0)
            spread = np.where(spread == 0, 0.0, spread * (1 + 1 / odds))
            lower, upper = (points / (1 + odds * np.exp(sign * spread)) for sign in (1, -1))
        estimate, lower, upper = (x + certain for x in (estimate, lower, upper))
        return pd.DataFrame(
            {**first, "estimate": estimate, "se": se, "lower": lower, "upper": upper}
        )

    @in_float64
    def estimate(self, function: Callable[..., Any], *, level: float = 0.95) -> "pd.DataFrame":
        """Any function of the curve, with its standard error and a delta-method interval.

        It is written in JAX with this curve's methods and `params`, and gives a row for each
        number that it returns. The interval is symmetric, so return a logarithm if that suits it.

        >>> fit = oj.fit(oj.families.exponential, [1, 2, 4, 9], [1, 1, 1, 1])
        >>> print(fit.estimate(lambda curve: 1 / curve.params["rate"]).round(2))
           estimate   se  lower  upper
        0       4.0  2.0   0.08   7.92
        """
        import pandas as pd

        own, z, estimand = reference_of(self), normal_quantile(level), Estimand(function)
        places = estimand.described(own, layout := Layout.of_curve(own))[0]
        (value, se), span = to_numpy(estimated(estimand, layout, own))
        times = span[span[1] > 0].ravel()
        _check_within_publication(own, times)
        for note in own.scope.outside(times):
            warn(note)
        columns = {"estimate": value, "se": se, "lower": value - z * se, "upper": value + z * se}
        names = [place[1:-1].replace("][", " ") for place in places]
        return pd.DataFrame(columns, None if all(x.isdigit() or not x for x in names) else names)

    def __getstate__(self) -> dict[str, Any]:
        # The family brings its model along, and a built-in one then shares our compiled code.
        return vars(self) | {"_reference": self._reference.replace(model=None)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        own = state["_reference"]
        model = state["family"]._model.with_effects(effects_of(own.origin.designs))
        vars(self).update(state, _reference=own.replace(model=model))

    @property
    def _reported_theta(self) -> np.ndarray:
        return (self._reference.origin.reported or self._reference).theta

    def _check_usable(self) -> None:
        """Raise if no number should be taken from this curve."""

    @in_float64
    def _evaluate(
        self,
        function: Callable[..., Array],
        at: ArrayLike,
        data: Any,
        survived: Any = None,
        with_slopes: bool = False,
        at_limits: bool = True,
    ) -> Any:
        """The values and any gradient. Without `at_limits`, extreme ones are left as they come."""
        own = reference_of(self)
        points, covariates = check_argument(function, at), own.covariates(data)
        start = None if survived is None else _survived(survived, points, covariates)
        if start is not None and start.size > 1 and points.size == 1:
            points = np.broadcast_to(points.ravel(), start.size)
        if covariates is not None and len(covariates) > 1:
            if points.size not in (1, len(covariates)):
                raise InputError(
                    f"data has {len(covariates)} rows for {points.size} values. Give one row of "
                    "data, one value, or one row for each value."
                )
            points = np.broadcast_to(points.ravel(), len(covariates))
        if points.size == 0:
            return points, np.zeros((0, own.theta.size))
        if covariates is not None:
            covariates = np.broadcast_to(covariates, (points.size, covariates.shape[1]))
        flat = points.ravel()
        if start is not None:
            start = np.broadcast_to(start, points.size)
            _check_reachable(own, start, covariates)

        def evaluate(times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            if function is functions.cumulative_hazard and start is None:
                return own.cumulative(times, covariates)
            rows = (times, covariates) if start is None else (times, covariates, start)
            chosen = function if start is None else GIVEN_SURVIVAL[function]
            fixed = (chosen, own.model, own.theta, own.constants)
            kernel = functools.partial(_with_gradient if with_slopes else _alone, *fixed)
            return apply_in_blocks(
                kernel, rows, 4 if function is functions.restricted_mean else 256
            )

        values, gradient = evaluate(np.minimum(flat, LATEST_TIME))
        check_defined(self.family.name, flat, values)
        times = functions.times_used(function, points, values)
        _check_within_publication(own, times)
        if at_limits:
            values = apply_limits(
                self.family.name, function, flat, values, lambda x: evaluate(x)[0]
            )
        for note in inaccuracy(own, times, covariates) + own.scope.outside(times):
            warn(note)
        for note in _code_notes(own, data, covariates):
            warn(note)
        # A fit has checked its own patients, and these may be unlike them.
        if covariates is not None and (
            problem := defect_within(own, times[times < np.inf], covariates)
        ):
            text = f"Up to these times the cumulative hazard {problem}, so it is no survival curve."
            warn(caveat("not_a_curve", text))
        return values.reshape(points.shape)[()], gradient

    def _table(self) -> Table:
        rows = [
            row
            for name, value in self.params.items()
            for row in zip(self.family._parameter(name).labels, np.ravel(value), strict=True)
        ]
        return Table(f"Known {self.family.name} curve", (), rows)


def _survived(given: Any, points: np.ndarray, covariates: np.ndarray | None) -> np.ndarray:
    start = as_times("survived", given).ravel()
    count = max(points.size, 1 if covariates is None else len(covariates))
    if np.isinf(start).any() or not start.size or (count > 1 and start.size not in (1, count)):
        raise InputError(
            f"survived must be one finite time, or one for each of the {count} values."
        )
    return start


def _check_reachable(curve: Reference, survived: np.ndarray, covariates: np.ndarray | None) -> None:
    """Λ(t) − Λ(survived) keeps eight digits only if the second is not too large."""
    reached = curve.cumulative(np.minimum(survived, LATEST_TIME), covariates)[0]
    if (beyond := (reached > 1e8) | (survived > LATEST_TIME)).any():
        raise InputError(
            f"survived is {survived[beyond][0]:g}, too far out on this curve to go on from. Check "
            "its unit of time."
        )


def _check_within_publication(curve: Reference, times: np.ndarray) -> None:
    if curve.is_printed and (times > curve.scope.last * (1 + 1e-9)).any():
        raise InputError(
            f"That needs times beyond the end of the published curve, {curve.scope.last:.10g}, "
            "after which its hazard is unknown. Stay within the curve, and check the unit of time."
        )


def _code_notes(curve: Reference, data: Any, covariates: np.ndarray | None) -> list[Note]:
    """Warnings of a code for unknown, unless the controls had such values too."""
    origin = curve.origin
    if covariates is None:
        return []
    if origin.ranges is not None:
        columns = covariates if origin.basis is None else origin.basis.undone(covariates)
        low, high = origin.ranges
        if (np.abs(columns - (low + high) / 2) <= 0.51 * (high - low)).all():
            return []
    doubts = (doubt for design in origin.designs.values() for doubt in design.doubts(data))
    return [caveat(doubt.note.kind, doubt.note, **doubt.note.fields) for doubt in doubts]


def reference_of(curve: Any) -> Reference:
    """The plain value behind a curve, a fit, or the best fit of a selection."""
    curve = getattr(curve, "best", curve)
    if not isinstance(curve, Curve):
        raise InputError(
            f"The reference must be a fit or a curve, not {type(curve).__name__}. "
            "Use oj.fit(family, time, event), or family.at(...) for a known curve."
        )
    curve._check_usable()
    return curve._reference


def in_unit(curve: C, unit: str | None) -> C:
    """A curve that states no unit of time, as one that states this."""
    if curve.unit or not unit:
        return curve
    own = curve._reference
    scope = Scope(own.scope.span, own.scope.time_metadata._replace(unit=unit))
    return dataclasses.replace(curve, _reference=own.replace(scope=scope))
