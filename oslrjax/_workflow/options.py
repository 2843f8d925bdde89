"""The options of `oj.analyze` as one value, and the checks that they go together."""

import difflib
import inspect
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from .._io import read_cohort
from .._models import Family
from .._util import Confirm, InputError, option

SIDES = ("control", "trial")
READING_OPTIONS = tuple(
    name for name in inspect.signature(read_cohort).parameters if name not in ("path", "confirm")
)


@dataclass(frozen=True, kw_only=True)
class Options:
    """Those that make the reference and the trial. The test's own are in its `Spec`."""

    # None if the user named no family.
    families: list[Family] | None
    criterion: str | None
    # Formulas, by what they act on.
    covariates: Mapping[str, str]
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
    confirm: Confirm
    # Options of `read_cohort` for both cohorts, or for one as in "trial_event_value".
    reading: Mapping[str, Any]

    def reading_only_for(self, side: str) -> dict[str, Any]:
        prefix = f"{side}_"
        return {
            name.removeprefix(prefix): value
            for name, value in self.reading.items()
            if name.startswith(prefix)
        }

    def reading_for(self, side: str) -> dict[str, Any]:
        """An option for one cohort replaces the option for both."""
        both = {name: value for name, value in self.reading.items() if name in READING_OPTIONS}
        return both | self.reading_only_for(side)

    @property
    def imputed_sides(self) -> list[str]:
        return [side for side in SIDES if self.reading_for(side).get("missing") == "impute"]


def check_reading(reading: Mapping[str, Any], other_options: list[str]) -> dict[str, Any]:
    """The reading options that were given. Any other name is a slip, and gets a suggestion."""
    known = [prefix + name for prefix in ("", "control_", "trial_") for name in READING_OPTIONS]
    for name in reading:
        if name not in known:
            closest = difflib.get_close_matches(name, other_options + known, n=1)
            hint = f"Did you mean {closest[0]}=?" if closest else "See help(oj.analyze)."
            raise InputError(f"oj.analyze has no option {name}=. {hint}")
    return {name: value for name, value in reading.items() if value is not None}


def refuse(reason: str, **options: object) -> None:
    """Raise for the first of these options that was given."""
    for name, value in options.items():
        if value is not None and value is not False:
            raise InputError(f"{option(name)} {reason}.")


def check_options(options: Options, reference_given: bool) -> None:
    """Refuse every option that would have to be ignored."""
    fitting = {
        "family": options.families,
        "covariates": options.covariates or None,
        "criterion": options.criterion,
        "study": options.study,
    }
    if reference_given or options.population:
        reference = "a saved fit or another ready reference"
        if not reference_given:
            reference = option("population")
        refuse(
            f"does not go with {reference}, for which no controls are read. Leave it out",
            **{f"control_{name}": True for name in options.reading_only_for("control")},
            **fitting,
            control_sampling_weights=options.control_sampling_weights,
            nelson_aalen=options.nelson_aalen,
        )
    elif options.nelson_aalen:
        refuse(
            f"does not go with {option('nelson_aalen')}, which fits nothing. Leave it out",
            **fitting,
        )
    if options.balance is None:
        refuse(
            f"needs {option('balance')}, which names the covariates", weighting=options.weighting
        )
        if options.means:
            raise InputError(f"means= (--mean) needs {option('balance')}, which names the terms.")
    if not options.imputed_sides:
        refuse(
            "needs missing='impute'",
            imputations=options.imputations,
            impute_from=options.impute_from,
        )
