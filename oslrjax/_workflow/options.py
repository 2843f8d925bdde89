"""The options of `oj.analyze` as values, and the checks that they go together.

An option that would have to be ignored is refused, since its user would take it to have been used.
"""

import difflib
import inspect
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from .._io import read_cohort
from .._models import Family
from .._references import ReferenceLike, as_reference
from .._util import Confirm, InputError, check_choice, option, refuse_options

SIDES = ("control", "trial")
READING_OPTIONS = tuple(
    name for name in inspect.signature(read_cohort).parameters if name not in ("path", "confirm")
)
_COLUMN_OPTIONS = (
    "strata",
    "study",
    "population",
    "background_cumulative_hazard",
    "control_sampling_weights",
    "trial_sampling_weights",
)
_FORMULA_OPTIONS = ("balance", "impute_from")


@dataclass(frozen=True)
class ReadingOptions:
    """How the files of one call are read.

    Attributes:
        values: Options of `read_cohort` for every file, such as "time", or for one side alone,
            such as "trial_time". The sides are "control", "trial", "data" and "risk".
        confirm: The kinds of doubt that the user has settled, for the whole call.
    """

    values: Mapping[str, Any]
    confirm: Confirm = None

    def only_for(self, side: str) -> dict[str, Any]:
        """Return the options that were given for this side alone, without their prefix."""
        prefix = f"{side}_"
        return {
            name.removeprefix(prefix): value
            for name, value in self.values.items()
            if name.startswith(prefix)
        }

    def for_file(self, side: str | None = None) -> dict[str, Any]:
        """Return a reader's arguments. An option for one side replaces the option for all."""
        options = {name: value for name, value in self.values.items() if name in READING_OPTIONS}
        if side is not None:
            options |= self.only_for(side)
        if self.confirm is not None:
            options["confirm"] = self.confirm
        return options

    def refuse_side(self, side: str, reason: str) -> None:
        """Refuse any option for a side whose file is not read."""
        refuse_options(reason, **{f"{side}_{name}": True for name in self.only_for(side)})


def check_reading_names(reading: Mapping[str, Any], other_names: list[str]) -> dict[str, Any]:
    """Return the reading options that were given. Any other name is a slip, and gets a guess."""
    known = [prefix + name for prefix in ("", "control_", "trial_") for name in READING_OPTIONS]
    for name in reading:
        if name not in known:
            closest = difflib.get_close_matches(name, other_names + known, n=1)
            remedy = f"Did you mean {closest[0]}=?" if closest else "See help(oj.analyze)."
            raise InputError(f"oj.analyze has no option {name}=.", remedy=remedy, option=name)
    return {name: value for name, value in reading.items() if value is not None}


def check_criterion(criterion: str | None, families: list[Family] | None) -> str:
    """Return "aic" or "bic". None for `families` stands for the standard list."""
    if families is not None and len(families) == 1:
        refuse_options("ranks several families. Give more, or leave it out", criterion=criterion)
    chosen = "aic" if criterion is None else str(criterion).lower()
    check_choice("criterion", chosen, ("aic", "bic"))
    return chosen


@dataclass(frozen=True, kw_only=True)
class Options:
    """The options that make the reference and the trial. Those of the test are in its `Spec`.

    Attributes:
        reference: A fit or other reference that was given in place of the controls' data.
        families: None if the user named no family.
        covariates: Formulas, by what they act on.
    """

    reference: ReferenceLike | None
    families: list[Family] | None
    criterion: str | None
    covariates: Mapping[str, str]
    strata: str | None
    nelson_aalen: bool
    population: str | None
    background_cumulative_hazard: str | None
    study: str | None
    balance: str | None
    weighting: str | None
    means: Mapping[str, float] | None
    control_sampling_weights: str | None
    trial_sampling_weights: str | None
    imputations: int | None
    impute_from: str | None
    reading: ReadingOptions

    def __post_init__(self) -> None:
        self._check_types()
        self._refuse_unused_fitting()
        check_criterion(self.criterion, self.families)
        if self.balance is None:
            refuse_options(
                f"needs {option('balance')}, which names the covariates",
                weighting=self.weighting,
                means=self.means or None,
            )
        if not self.imputed_sides:
            refuse_options(
                f"needs {option('missing', 'impute')}",
                imputations=self.imputations,
                impute_from=self.impute_from,
            )

    @property
    def confirm(self) -> Confirm:
        return self.reading.confirm

    @property
    def imputed_sides(self) -> list[str]:
        """The cohorts whose missing covariates are to be imputed."""
        return [side for side in SIDES if self.reading.for_file(side).get("missing") == "impute"]

    @property
    def formulas(self) -> list[str]:
        """Every formula whose columns the analysis reads from both cohorts."""
        formulas = [self.balance, *self.covariates.values(), self.impute_from]
        if self.reference is not None:
            designs = as_reference(self.reference).formulas.values()
            formulas += [design.formula for design in designs]
        return list(dict.fromkeys(formula for formula in formulas if formula))

    def _check_types(self) -> None:
        for name in (*_COLUMN_OPTIONS, *_FORMULA_OPTIONS):
            value = getattr(self, name)
            if not isinstance(value, str | None):
                wanted = "the name of a column" if name in _COLUMN_OPTIONS else "a formula"
                raise InputError(
                    f"{option(name)} takes {wanted}, not a {type(value).__name__}.", option=name
                )

    def _refuse_unused_fitting(self) -> None:
        fitting = {
            "family": self.families,
            "covariates": self.covariates or None,
            "strata": self.strata,
            "criterion": self.criterion,
            "study": self.study,
        }
        if self.reference is not None or self.population:
            ready = "a saved fit or another ready reference"
            if self.reference is None:
                ready = option("population")
            reason = f"does not go with {ready}, for which no controls are read. Leave it out"
            self.reading.refuse_side("control", reason)
            refuse_options(
                reason,
                **fitting,
                control_sampling_weights=self.control_sampling_weights,
                nelson_aalen=self.nelson_aalen,
            )
        elif self.nelson_aalen:
            reason = f"does not go with {option('nelson_aalen')}, which fits nothing. Leave it out"
            refuse_options(reason, **fitting)
