"""`oj.select`: fitting candidate families, and ranking them by an information criterion."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, TypeVar

from numpy.typing import ArrayLike

from .._data import Cohort
from .._models import Family, check_family
from .._runtime import thread_map
from .._util import (
    Confirm,
    ConvergenceError,
    Displayed,
    InputError,
    Table,
    check_choice,
    match_rows,
)
from .causes import join_fits, swap_causes
from .data import prepare_controls
from .estimation import confirm_covariance, fit_controls, issue_warnings
from .result import Fit

if TYPE_CHECKING:
    import pandas as pd

T = TypeVar("T")

COLUMNS = ("family", "parameters", "loglik", "aic", "bic", "delta")


@dataclass(frozen=True, repr=False, eq=False)
class Selection(Displayed):
    """Converged `fits` from best to worst, and the reason for each family that `failed`."""

    fits: tuple[Fit, ...]
    failed: Mapping[str, str]
    criterion: str
    _candidates: tuple[Family, ...]

    @property
    def best(self) -> Fit:
        return self.fits[0]

    def summary(self) -> "pd.DataFrame":
        """One row for each converged fit; `delta` is its criterion less the best one's."""
        import pandas as pd

        return pd.DataFrame(self._ranking(), columns=list(COLUMNS))

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "failed": dict(self.failed)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, failed=MappingProxyType(state["failed"]))

    def _ranking(self) -> list[tuple[str, int, float, float, float, float]]:
        lowest = getattr(self.best, self.criterion)
        rows = []
        for fit in self.fits:
            delta = getattr(fit, self.criterion) - lowest
            rows.append((fit.family.name, len(fit.names), fit.loglik, fit.aic, fit.bic, delta))
        return rows

    def _table(self) -> Table:
        rows = [(*row[:2], *(f"{figure:.2f}" for figure in row[2:])) for row in self._ranking()]
        notes = [f"{fit.family.name}: {note}" for fit in self.fits for note in fit.notes]
        notes += [f"{name} failed: {reason}" for name, reason in self.failed.items()]
        return Table(f"Families ranked by {self.criterion.upper()}", COLUMNS, rows, notes)


def best_of(reference: T | Selection) -> T | Fit:
    """A selection stands for its best fit; any other reference is itself."""
    return reference.best if isinstance(reference, Selection) else reference


def candidates_of(selection: Selection) -> tuple[Family, ...]:
    return selection._candidates


def check_candidates(families: Iterable[Family]) -> tuple[Family, ...]:
    if not isinstance(families, Iterable) or isinstance(families, str):
        raise InputError("Give the candidates as a list of families.")
    candidates = tuple(map(check_family, families))
    if not candidates:
        raise InputError("The list of candidate families is empty. Give at least one.")
    return candidates


def map_families(function: Callable[[Family], T], families: Sequence[Family]) -> list[T]:
    """Apply a function to each family, in threads."""
    # Lists tend to end with the families that compile longest, so those go first.
    return thread_map(function, families[::-1])[::-1]


def select(
    families: Iterable[Family],
    time: ArrayLike,
    event: ArrayLike | None = None,
    *,
    criterion: str = "aic",
    confirm: Confirm = None,
    **options: Any,
) -> Selection:
    """Fit each family and rank them by "aic" or "bic".

    `oj.families.standard` is a sensible list. `confirm` and the `options` that describe the data
    are as for `fit`. A family that is refused or does not converge is listed in `failed`. With
    `competing`, the ranking is for the first cause, and the other gets its own best family.

    >>> candidates = [oj.families.exponential, oj.families.weibull]
    >>> oj.select(candidates, [8, 9, 10, 11, 12, 12], [1, 1, 1, 1, 1, 0]).best.family.name
    'weibull'
    """
    check_choice("criterion", criterion, ("aic", "bic"))
    candidates = check_candidates(families)
    with match_rows(time):
        controls = prepare_controls(time, event, confirm=confirm, **options)

    fits, failed = _rank(candidates, controls, criterion, confirm)
    if controls.competing is not None:
        competing = _rank(candidates, swap_causes(controls), criterion, confirm)[0][0]
        fits = [join_fits(fit, competing) for fit in fits]
    issue_warnings(fits[0])
    return Selection(tuple(fits), MappingProxyType(failed), criterion, candidates)


def _rank(
    candidates: tuple[Family, ...], controls: Cohort, criterion: str, confirm: Confirm
) -> tuple[list[Fit], dict[str, str]]:
    """The fits that converged from best to worst, and by name why each other family failed."""

    def attempt(family: Family) -> Fit | str:
        try:
            result = confirm_covariance(fit_controls(family, controls), confirm)
        except InputError as error:
            return str(error)
        return result if result.converged else " ".join(result.notes)

    fits: list[Fit] = []
    failed: dict[str, str] = {}
    for family, result in zip(candidates, map_families(attempt, candidates), strict=True):
        if isinstance(result, Fit):
            fits.append(result)
        else:
            name = family.name
            failed[f"{name} ({len(failed) + 1})" if name in failed else name] = result
    if not fits:
        raise ConvergenceError("No candidate could be fitted. " + " ".join(failed.values()))
    return sorted(fits, key=lambda fit: getattr(fit, criterion)), failed
