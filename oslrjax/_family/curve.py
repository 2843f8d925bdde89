"""One survival curve, known or estimated, with delta-method intervals."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from statistics import NormalDist
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from .._arrays import Array, frozen, in_blocks, in_float64
from .._checks import check_choice, check_count, check_number
from .._compile import compiled
from .._display import Displayed, Table
from .._errors import InputError, warn
from . import functions
from .family import Family, checked_argument
from .guard import ROWS, fallback_note, moves_for, written_hazards
from .model import PROPORTIONAL_HAZARDS, Model, Times, with_gradient
from .parameters import pack, unpack
from .validity import DECREASING, NEAR_ZERO, NOT_ZERO, defect

if TYPE_CHECKING:
    import pandas as pd

    from .._formula import Design

SOME_PATIENTS = " for some of the covariate values"
_MOST_PATTERNS = 512
C = TypeVar("C", bound="Curve")
_QUANTITIES = ("survival", "cumulative_hazard", "hazard", "quantile", "restricted_mean")


@compiled(static=2)
def _with_gradient(
    function: Callable[..., Array], model: Model, theta: Array, constants: Array, rows: Any
) -> tuple[Array, Array]:
    return with_gradient(lambda at: function(model, at, constants, *rows), theta)


@compiled(static=2)
def _alone(
    function: Callable[..., Array], model: Model, theta: Array, constants: Array, rows: Any
) -> tuple[Array, None]:
    return function(model, theta, constants, *rows), None


@compiled(static=1, storable=True)
def _cumulative(model: Model, theta: Array, constants: Array, rows: Any) -> tuple[Array, Array]:
    return with_gradient(lambda at: model.hazards(at, constants, *rows)[0], theta)


def cumulative(
    model: Model, theta: Array, constants: Array, time: np.ndarray, covariates: Array = None
) -> tuple[Array, Array]:
    """Λ and its gradient in `theta` for a vector of times, unchecked."""
    kernel = functools.partial(_cumulative, model, theta, constants)
    return in_blocks(kernel, (Times.of(time), covariates))


class Basis(NamedTuple):
    """The kernels see the design's columns times `matrix`, plus `offset`."""

    matrix: np.ndarray
    offset: np.ndarray

    def of(self, columns: np.ndarray) -> np.ndarray:
        return columns @ self.matrix + self.offset


class Reported(NamedTuple):
    """The working parameters for the design's own columns, and their derivatives in `_theta`."""

    theta: np.ndarray
    jacobian: np.ndarray


def normal_quantile(level: float) -> float:
    """The multiple of a standard error for a two-sided interval."""
    return NormalDist().inv_cdf(0.5 + check_number("level", level, 0, 1) / 2)


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Curve(Displayed):
    """A survival curve. `family.at(...)` makes a known one, and a fit is an estimated one.

    With covariates, `data` gives them: one row for all values of `t`, or one row for each.
    """

    family: Family
    _theta: np.ndarray
    # On the working scale; zero for a known curve.
    _covariance: np.ndarray
    # Its rows are the directions in `_theta` that the data leave open.
    _undetermined: np.ndarray
    _designs: Mapping[str, "Design"] = field(default_factory=dict)
    # Only for badly conditioned covariates.
    _basis: Basis | None = None
    _reported: Reported | None = None

    @property
    def params(self) -> dict[str, Any]:
        """The parameters on their natural scale, and any coefficients."""
        theta = self._reported_theta
        with np.errstate(over="ignore"):
            values = {**self.family._fixed, **unpack(self._model.free, theta)}
        declared = self.family._declaration.parameters
        own = {p.name: frozen(values[p.name]) for p in declared if not p.setting}
        names = self._coefficient_names
        return own | dict(zip(names, theta[theta.size - len(names) :], strict=True))

    def cumulative_hazard(self, t: ArrayLike, *, data: Any = None) -> Any:
        return self._evaluate(functions.cumulative_hazard, t, data)[0]

    def hazard(self, t: ArrayLike, *, data: Any = None) -> Any:
        return self._evaluate(functions.hazard, t, data)[0]

    def survival(self, t: ArrayLike, *, data: Any = None) -> Any:
        return np.exp(-self.cumulative_hazard(t, data=data))

    def density(self, t: ArrayLike, *, data: Any = None) -> Any:
        return self._evaluate(functions.density, t, data)[0]

    def quantile(self, p: ArrayLike, *, data: Any = None) -> Any:
        """The time by which a share `p` has had the event; infinite if that never happens."""
        return self._evaluate(functions.quantile, p, data)[0]

    def restricted_mean(self, t: ArrayLike, *, data: Any = None) -> Any:
        """The area under the survival curve from 0 to `t`."""
        return self._evaluate(functions.restricted_mean, t, data)[0]

    def sample(self, size: int, *, seed: int, data: Any = None) -> np.ndarray:
        """Simulated event times; infinite for the cured."""
        generator = np.random.default_rng(check_count("seed", seed, 0))
        return self.quantile(generator.random(check_count("size", size)), data=data)

    @in_float64
    def predict(
        self, quantity: str, at: ArrayLike, *, data: Any = None, level: float = 0.95
    ) -> "pd.DataFrame":
        """A table of estimates with standard errors and delta-method intervals.

        `quantity` is "survival", "cumulative_hazard", "hazard", "quantile" or "restricted_mean".
        Intervals are symmetric in log(−log S) for survival, in the logit of the share of `t` for
        the restricted mean, and in the log otherwise. They are NaN where the data cannot tell.
        """
        import pandas as pd

        check_choice("quantity", quantity, _QUANTITIES)
        function = getattr(functions, "cumulative_hazard" if quantity == "survival" else quantity)
        points = np.ravel(checked_argument(function, at))
        estimate, gradient = self._evaluate(function, points, data, with_slopes=True)
        se = np.sqrt(np.abs(np.sum(gradient @ self._covariance * gradient, axis=1)))
        open_ended = np.abs(gradient @ self._undetermined.T).sum(axis=1) > 1e-4 * estimate + 1e-9
        se = np.where(open_ended | np.isinf(estimate), np.nan, se)
        spread = np.where(se == 0, 0.0, normal_quantile(level) * se / estimate)
        lower, upper = estimate * np.exp(-spread), estimate * np.exp(spread)
        if quantity == "survival":
            estimate, lower, upper = np.exp(-estimate), np.exp(-upper), np.exp(-lower)
            se = se * estimate
        elif quantity == "restricted_mean":
            odds = np.where(points > 0, np.maximum(points / estimate - 1, 1e-16), 0.0)
            spread = np.where(spread == 0, 0.0, spread * (1 + 1 / odds))
            lower, upper = (points / (1 + odds * np.exp(sign * spread)) for sign in (1, -1))
        first = {"p" if quantity == "quantile" else "time": np.broadcast_to(points, se.shape)}
        return pd.DataFrame(
            {**first, "estimate": estimate, "se": se, "lower": lower, "upper": upper}
        )

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_model"}

    @functools.cached_property
    def _model(self) -> Model:
        effects = tuple((target, len(design.names)) for target, design in self._designs.items())
        return self.family._model.with_effects(effects)

    @functools.cached_property
    def _constants(self) -> np.ndarray:
        return pack(self._model.held, self.family._fixed)

    @property
    def _reported_theta(self) -> np.ndarray:
        return self._theta if self._reported is None else self._reported.theta

    @property
    def _coefficient_names(self) -> list[str]:
        return coefficient_names(self._designs)

    def _check_usable(self) -> None:
        """Raise if no number should be taken from this curve."""

    def _covariates(self, data: Any) -> np.ndarray | None:
        if data is None and self._designs:
            formulas = " and ".join(repr(design.formula) for design in self._designs.values())
            raise InputError(f"This fit has covariates ({formulas}). Pass their values as data=.")
        if data is not None and not self._designs:
            raise InputError(
                "data= was given, but this curve has no covariates, so nothing would be adjusted. "
                "Fit with covariates=, or leave data= out."
            )
        columns = design_matrix(self._designs, data)
        return columns if self._basis is None or columns is None else self._basis.of(columns)

    @in_float64
    def _cumulative(
        self, time: np.ndarray, covariates: Array = None, theta: Array = None
    ) -> tuple[Array, Array]:
        """Λ and its gradient for a vector of times, unchecked; at `theta`, if that is given."""
        theta = self._theta if theta is None else theta
        return cumulative(self._model, theta, self._constants, time, covariates)

    def _defect(self, time: np.ndarray, covariates: Array = None) -> str | None:
        return defect_within(self._model, self._theta, self._constants, time, covariates)

    @in_float64
    def _evaluate(
        self, function: Callable[..., Array], at: ArrayLike, data: Any, with_slopes: bool = False
    ) -> Any:
        self._check_usable()
        points, covariates = checked_argument(function, at), self._covariates(data)
        if covariates is not None and len(covariates) > 1:
            if points.size not in (1, len(covariates)):
                raise InputError(
                    f"data has {len(covariates)} rows for {points.size} values. Give one row of "
                    "data, one value, or one row for each value."
                )
            points = np.broadcast_to(points.ravel(), len(covariates))
        if points.size == 0:
            return points, np.zeros((0, self._theta.size))
        if covariates is not None:
            covariates = np.broadcast_to(covariates, (points.size, covariates.shape[1]))
        if function is functions.cumulative_hazard:
            values, gradient = self._cumulative(np.minimum(points.ravel(), 1e150), covariates)
        else:
            fixed = (function, self._model, self._theta, self._constants)
            kernel = functools.partial(_with_gradient if with_slopes else _alone, *fixed)
            block = 4 if function is functions.restricted_mean else 256
            values, gradient = in_blocks(kernel, (points.ravel(), covariates), block)
        if not (values >= -1e-9).all():
            raise InputError(
                f"{self.family.name} is negative or undefined at "
                f"{points.ravel()[~(values >= -1e-9)][0]:g} with these parameters, so it is no "
                "survival curve there. Stay within the range of the data, or use another family."
            )
        times = (values if function is functions.quantile else points).ravel()
        # A fit has checked its own patients, and these may be unlike them.
        if covariates is not None and (problem := self._defect(times[times < np.inf], covariates)):
            warn(f"Up to these times the cumulative hazard {problem}, so it is no survival curve.")
        return values.reshape(points.shape)[()], gradient

    def _table(self) -> Table:
        rows = [
            row
            for name, value in self.params.items()
            for row in zip(self.family._parameter(name).labels, np.ravel(value), strict=True)
        ]
        return Table(f"Known {self.family.name} curve", (), rows)


def coefficient_names(designs: Mapping[str, "Design"]) -> list[str]:
    return [f"{target}:{name}" for target, design in designs.items() for name in design.names]


def design_matrix(designs: Mapping[str, "Design"], data: Any) -> np.ndarray | None:
    return np.hstack([design.matrix(data) for design in designs.values()]) if designs else None


@in_float64
def known_curve(family: Family, params: Mapping[str, Any]) -> Curve:
    values = family._complete(params)
    family = family.fix(**{p.name: values[p.name] for p in family._model.held})
    theta = pack(family._model.free, values)
    nothing = np.zeros((theta.size, theta.size))
    return Curve(family=family, _theta=theta, _covariance=nothing, _undetermined=nothing)


@in_float64
def defect_within(
    model: Model, theta: Array, constants: Array, time: np.ndarray, covariates: Array = None
) -> str | None:
    """Why this is no cumulative hazard from 0 to the last of these times, for any of the rows."""
    first = np.min(time, where=time > 0, initial=np.inf)
    if first == np.inf or model.declaration.always_rises:
        return None
    first = min(first, time.max() / 10)
    early = np.geomspace(1e-12 * first, first, 40, endpoint=False)
    grid = np.concatenate([NEAR_ZERO, early, np.geomspace(first, time.max(), 214)])

    def of(pattern: Array) -> str | None:
        own = None if pattern is None else np.broadcast_to(pattern, (grid.size, pattern.size))
        values = cumulative(model, theta, constants, grid, own)[0]
        problem = defect(values)
        if problem is DECREASING and values[0] >= values[1] > 1e-9:
            problem = NOT_ZERO
        if problem is NOT_ZERO and values[0] < values[1]:
            return None
        return problem and problem.split(". ")[0]

    if typical := of(None if covariates is None else covariates.mean(axis=0)):
        return typical
    if all(target == PROPORTIONAL_HAZARDS for target, _ in model.effects):
        return None
    some = next(filter(None, map(of, _patterns(model, theta, covariates))), None)
    return some and some + SOME_PATIENTS


def _patterns(model: Model, theta: np.ndarray, covariates: np.ndarray) -> np.ndarray:
    """Rows with distinct effects on the curve's shape. Of very many, a spread with the extremes."""
    ends = np.cumsum([0, *(columns for _, columns in model.effects)])[:-1]
    effects = np.add.reduceat(covariates * theta[-covariates.shape[1] :], ends, axis=1)
    effects = effects[:, [target != PROPORTIONAL_HAZARDS for target, _ in model.effects]]
    rows = np.unique(effects, axis=0, return_index=True)[1]
    if len(rows) > _MOST_PATTERNS:
        spread = rows[np.linspace(0, len(rows) - 1, _MOST_PATTERNS).astype(int)]
        directions = np.random.default_rng(0).normal(size=(64, effects.shape[1]))
        standard = effects / (effects.std(axis=0) + 1e-300)
        rows = np.append(spread, [np.argmax(standard @ direction) for direction in directions])
    return covariates[rows]


def cumulative_is_right(
    model: Model, theta: Array, constants: Array, moves: Array, times: Times, covariates: Array
) -> bool:
    """The guard for the kernel that gives every test its E and V2."""
    value, gradient = cumulative(model, theta, constants, times.actual, covariates)
    written = written_hazards(model, theta, constants, moves, times, covariates)[0]
    return not written.rejects(value, moves @ gradient.T).any()


@in_float64
def guarded_curve(curve: C, time: np.ndarray, covariates: Array = None) -> tuple[C, list[str]]:
    """The curve to use at these times, and a note if that is its plain twin."""
    if curve._model.identity or curve.family._declaration.as_written:
        return curve, []
    some = np.argsort(time)[np.linspace(0, len(time) - 1, ROWS).astype(int)]
    rows = (Times.of(time[some]), None if covariates is None else covariates[some])
    theta, moves = curve._theta, moves_for(np.minimum(np.abs(curve._theta), 1.0))
    if not cumulative_is_right(curve._model, theta, curve._constants, moves, *rows):
        plain = dataclasses.replace(curve, family=curve.family._as_written())
        if cumulative_is_right(plain._model, theta, curve._constants, moves, *rows):
            return plain, [fallback_note(curve.family.name, "at these parameters")]
    return curve, []
