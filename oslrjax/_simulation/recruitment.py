"""Who is recruited into a simulated or planned cohort, when, and for how long they are followed.

`Censoring` holds the calendar, and `PatientMix` the covariates. Simulations draw from both, and
designs integrate over them.
"""

import functools
import hashlib
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self, TypeAlias

import numpy as np

from .._data import Cohort, Times
from .._fitting import row_weights
from .._formula import require_full_rank
from .._models import CovariateFormulas, ParametricReference
from .._util import InputError, check_number, option

# Pairs (from this time on, this value), starting at time 0.
StepFunction: TypeAlias = tuple[tuple[float, float], ...]
StepsArgument: TypeAlias = float | Sequence[Sequence[float]]

_MAX_STEPS = 100
_UNIFORM_ACCRUAL: StepFunction = ((0.0, 1.0),)


def check_steps(name: str, value: StepsArgument, pauses: bool = False) -> StepFunction:
    """Check a constant or a list of pairs. The values must be positive, or with `pauses` 0 too."""
    if not isinstance(value, list | tuple) and np.ndim(value) == 0:
        return ((0.0, check_number(name, value)),)
    try:
        pairs = [(start, level) for start, level in value]  # type: ignore[union-attr]
    except (TypeError, ValueError):
        pairs = []
    starts = [check_number(f"A time in {name}", start, inclusive=True) for start, _ in pairs]
    levels = [check_number(name, level, inclusive=pauses) for _, level in pairs]
    increasing = all(earlier < later for earlier, later in itertools.pairwise(starts))
    if not 0 < len(pairs) <= _MAX_STEPS or starts[0] != 0 or not increasing:
        raise InputError(
            f"{name} must be a number, or up to {_MAX_STEPS} pairs (from time, value) in "
            "increasing order of time and starting at 0, such as [(0, 1.0), (0.5, 0.6)]; not "
            f"{value!r:.80}.",
            option=name,
        )
    if not any(levels):
        raise InputError(
            f"{name} is 0 throughout, so nobody is recruited. Raise one of its rates.", option=name
        )
    return tuple(zip(starts, levels, strict=True))


@dataclass(frozen=True, kw_only=True)
class Censoring:
    """How one cohort is recruited and followed.

    Args:
        accrual: Length of the recruitment period.
        follow_up: Time from the end of recruitment to the analysis.
        accrual_pattern: Pairs (from time, relative rate of recruitment); uniform by default.
            A rate of 0 is a pause.
        dropout: Constant hazard of being lost; −log(0.9) loses 10% in each unit of time.
        max_follow_up: No patient is followed for longer than this.
    """

    accrual: float
    follow_up: float
    accrual_pattern: Sequence[Sequence[float]] | None = None
    dropout: float = 0.0
    max_follow_up: float | None = None

    def __post_init__(self) -> None:
        store = functools.partial(object.__setattr__, self)
        for name in ("accrual", "follow_up", "dropout"):
            store(name, check_number(name, getattr(self, name), inclusive=True))
        if self.accrual + self.follow_up == 0:
            raise InputError("accrual and follow_up are both 0, so nobody is observed. Raise one.")
        if self.max_follow_up is not None:
            store("max_follow_up", check_number("max_follow_up", self.max_follow_up))
        if self.accrual_pattern is not None:
            steps = check_steps("accrual_pattern", self.accrual_pattern, pauses=True)
            last_change = steps[-1][0]
            if last_change >= self.accrual:
                raise InputError(
                    f"accrual_pattern changes at {last_change:g}, but recruitment ends at "
                    f"{self.accrual:g}. Remove that step or lengthen accrual.",
                    option="accrual_pattern",
                )
            store("accrual_pattern", steps)


def longest_follow_up(censoring: Censoring) -> float:
    """The longest time for which anyone can be followed."""
    pattern = censoring.accrual_pattern or _UNIFORM_ACCRUAL
    first_entry = next(start for start, rate in pattern if rate)
    until_analysis = censoring.accrual + censoring.follow_up - first_entry
    return min(until_analysis, censoring.max_follow_up or np.inf)


def recruitment_curve(censoring: Censoring) -> tuple[np.ndarray, np.ndarray]:
    """Calendar times and the share that is recruited by then, which is linear between them."""
    starts, rates = np.array(censoring.accrual_pattern or _UNIFORM_ACCRUAL).T
    times = np.append(starts, censoring.accrual)
    recruited = np.cumsum(rates * np.diff(times)) if censoring.accrual else np.ones(1)
    return times, np.append(0.0, recruited / recruited[-1])


@dataclass(frozen=True, eq=False)
class PatientMix:
    """A table of covariates, reduced to its k distinct kinds of patient.

    Attributes:
        formulas: Those of the curve for which the table was read.
        columns: Each kind's columns of those formulas, shape (k, columns).
        shares: Each kind's share of the patients, shape (k,).
        count: The number of rows in the table.
        further_columns: Each kind's values of any `Cohort.columns`, which a drawn patient has too.
    """

    formulas: CovariateFormulas
    columns: np.ndarray
    shares: np.ndarray
    count: int
    further_columns: Mapping[str, np.ndarray] = field(default_factory=dict, kw_only=True)

    @classmethod
    def of(
        cls,
        curve: ParametricReference,
        columns: np.ndarray,
        weights: np.ndarray | None = None,
        further_columns: Mapping[str, np.ndarray] | None = None,
    ) -> Self:
        """Find the distinct kinds among n patients, whose `columns` have shape (n, columns)."""
        further_columns = further_columns or {}
        table = np.column_stack([columns, *further_columns.values()])
        _, examples, kinds = np.unique(table, axis=0, return_index=True, return_inverse=True)
        totals = np.bincount(kinds.ravel(), weights)
        return cls(
            formulas=curve.formulas,
            columns=columns[examples],
            shares=totals / totals.sum(),
            count=len(columns),
            further_columns={name: values[examples] for name, values in further_columns.items()},
        )

    def covariates_for(self, curve: ParametricReference) -> np.ndarray:
        """The kinds' columns as the curve takes them, in its basis."""
        return self.columns if curve.basis is None else curve.basis.transform(self.columns)

    def cycle_covariates(self, curve: ParametricReference, count: int) -> np.ndarray:
        """`count` rows of `covariates_for`, which go through the kinds in turn."""
        return self.covariates_for(curve)[np.arange(count) % len(self.shares)]

    @functools.cached_property
    def digest(self) -> int:
        """A number that stands for the table in the key of a scenario's random numbers."""
        table = np.column_stack([self.columns, self.shares, *self.further_columns.values()])
        # In single precision, so that the last bits of a logarithm do not matter.
        content = table.astype("<f4").tobytes()
        return int.from_bytes(hashlib.sha256(content).digest()[:3], "little")

    def __repr__(self) -> str:
        return f"{self.count:,} rows"


def read_patient_mix(name: str, curve: ParametricReference, data: Any) -> PatientMix | None:
    """Read a scenario's argument `name`: any table, or None if the curve has no covariates."""
    # A scenario that is copied with `dataclasses.replace` passes on what it has read.
    if isinstance(data, PatientMix):
        if data.formulas != curve.formulas:
            raise InputError(
                f"This control has other covariates than the last. Give {option(name)} anew.",
                option=name,
            )
        return data
    try:
        columns = curve.columns(data)
        if columns is None:
            return None
        # The curve may read more of a patient than covariates. No outcome is known yet.
        count = len(columns)
        unobserved = Cohort(times=Times.of(np.ones(count)), event=np.zeros(count, bool))
        further_columns = curve.with_data(unobserved, data).columns
    except InputError as error:
        raise InputError(
            f"For the scenario's {name}: {error}", option=name, kind=error.kind
        ) from None
    return PatientMix.of(curve, columns, further_columns=further_columns)


@functools.lru_cache(maxsize=16)
def find_control_mix(curve: ParametricReference, further: tuple[str, ...]) -> PatientMix | None:
    """The mix of a fresh fit's own controls, with the `further` columns of these names."""
    controls = curve.controls
    if controls is None or controls.covariates is None:
        return None
    basis = curve.basis
    columns = controls.covariates if basis is None else basis.untransform(controls.covariates)
    further_columns = {name: controls.columns[name] for name in further}
    return PatientMix.of(curve, columns, row_weights(controls), further_columns)


def check_covariate_rank(formulas: CovariateFormulas, columns: np.ndarray) -> None:
    """Refuse patients among whom the coefficients of some formula cannot be told apart."""
    first = 0
    for formula in formulas.values():
        last = first + len(formula.names)
        require_full_rank(formula.names, columns[:, first:last])
        first = last
