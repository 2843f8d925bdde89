"""The format of a saved design with its looks so far, "oslrjax-saved-design".

It holds all that a later look needs, so that no search is repeated, and no patient's row. The keys
of a design, a scenario and a look's result mean what the public attributes of those names mean.
"""

from collections.abc import Callable
from typing import Any, NotRequired, TypedDict, final

import numpy as np

from .._util import PathLike
from .documents import Format, Restored, checksum, read_document, write_document
from .fit_file import StoredFit, seal_fit, verify_and_migrate_fit
from .schema import Document, FloatOrInfinity, FloatOrMinusInfinity, FloatOrNan, decode, encode

# Pairs of a time and the value that holds from then on.
Steps = tuple[tuple[float, float], ...]
# The start and the end of the follow-up that a test counts.
Period = tuple[float, FloatOrInfinity]
ByLook = tuple[FloatOrNan, ...]
# A spending function's name or parameter, or what is spent by each look.
Spending = str | float | tuple[float, ...]


class StoredNote(TypedDict):
    kind: str
    text: str
    is_warning: bool
    fields: dict[str, Any]


class StoredPlan(TypedDict):
    """What both kinds of design have."""

    method: str
    notes: list[StoredNote]
    n_trial: int
    accrual: float
    follow_up: float
    alpha: float
    nominal_alpha: float
    w: FloatOrNan
    null_ratio: float
    power: FloatOrNan
    basis: str
    expected_n: FloatOrNan
    n_single_stage: FloatOrNan


@final
class StoredTwoStage(StoredPlan):
    criterion: str
    interim_time: float
    n_interim: FloatOrNan
    interim_events: FloatOrNan
    futility_bound: FloatOrNan
    efficacy_bound: FloatOrMinusInfinity
    efficacy_alpha: float
    final_bound: FloatOrNan
    bounds_simulated: bool
    binding: bool
    correlation: FloatOrNan
    # Empty in a design from before version 4.
    information: ByLook
    early_stop: FloatOrNan
    early_stop_with_effect: FloatOrNan


@final
class StoredSequential(StoredPlan):
    spending: Spending
    futility: Spending | None
    fractions: ByLook
    information: FloatOrNan
    event_counts: tuple[int, ...] | None
    times: ByLook
    times_with_effect: ByLook
    patients: ByLook
    patients_with_effect: ByLook
    events: ByLook
    events_with_effect: ByLook
    alpha_spent: ByLook
    efficacy_bounds: tuple[FloatOrMinusInfinity, ...]
    futility_bounds: ByLook
    efficacy_stops: ByLook
    futility_stops: ByLook
    efficacy_stops_with_effect: ByLook
    futility_stops_with_effect: ByLook
    expected_n_with_effect: FloatOrNan
    expected_duration: FloatOrNan
    expected_duration_with_effect: FloatOrNan
    inflation: FloatOrNan
    ceiling: FloatOrNan


class StoredCensoring(TypedDict):
    accrual: float
    follow_up: float
    accrual_pattern: Steps | None
    dropout: float
    max_follow_up: float | None


@final
class StoredCovariateGroups(TypedDict):
    """The covariates of `count` patients, as the means of equal groups of them."""

    count: int
    # Shape (groups, columns).
    means: np.ndarray
    # Shape (columns, columns): within the groups.
    covariance: np.ndarray


@final
class StoredCovariateRows(TypedDict):
    """Read from versions 1 to 3, but never written: the rows are patients' own covariates."""

    count: int
    # Shape (distinct rows, columns), and the share of the patients who have each row.
    columns: np.ndarray
    shares: np.ndarray


class StoredScenario(StoredCensoring):
    """What was planned. A known curve is stored as a fit with no error, and holds the unit."""

    control: StoredFit
    n_control: int | None
    n_trial: int
    hazard_ratio: float | Steps
    trial: StoredFit | None
    control_censoring: StoredCensoring | None
    between_study_sd: float | None
    n_studies: int | None
    data: StoredCovariateGroups | StoredCovariateRows | None
    control_data: StoredCovariateGroups | StoredCovariateRows | None


class StoredPiecewiseHazard(TypedDict):
    """The `rates` between the `cuts` are those of a patient with covariates at the `centre`."""

    cuts: np.ndarray
    rates: np.ndarray
    centre: np.ndarray
    coefficients: np.ndarray


class StoredStandIn(TypedDict):
    """Controls that can be simulated, and are as informative as the real ones."""

    n: int
    censoring: StoredCensoring
    patients: StoredCovariateGroups | None


class StoredControls(TypedDict):
    """What a design for the cox test keeps of the controls' rows."""

    n: FloatOrNan
    events: FloatOrNan
    # Sums over the rows, by which a look recognises them.
    totals: np.ndarray
    hazard: StoredPiecewiseHazard
    stand_in: StoredStandIn


class StoredLookResult(TypedDict):
    stage: str
    number: int
    decision: str
    statistic: FloatOrNan
    efficacy_bound: FloatOrMinusInfinity
    futility_bound: FloatOrNan
    alpha_spent: FloatOrNan
    information: FloatOrNan
    correlation: FloatOrNan
    observed: FloatOrNan
    expected: FloatOrNan
    n: int
    notes: list[StoredNote]


class StoredDataCut(TypedDict):
    """What a later look is checked against: the same reference, and the same patients."""

    # The family's name and the reference's numbers; or "cox" and the controls' totals.
    family: str
    reference: list[np.ndarray]
    expected: float
    # A life table: the trial's events and censored patients in intervals of this width.
    interval: float
    events: list[int]
    censored: list[int]


class StoredSums(TypedDict):
    """Sums over the trial's patients, from which the test at any hazard ratio follows."""

    observed: np.ndarray
    expected: np.ndarray
    # Shape (1, 1): the variance of O − E, estimated from the events and from the time at risk.
    by_events: np.ndarray
    by_exposure: np.ndarray
    # Of `expected`: in the reference's parameters, and in the log of a factor on its hazard.
    gradient: np.ndarray | None
    slope: np.ndarray
    # Σ Λ² / (2 E²).
    spread: float | np.ndarray
    # The reference's coefficients for each of its controls' events, if the test allows for that.
    overfitting: float


@final
class StoredHazardForecast(TypedDict):
    """The inputs of conditional power: the hazard still to come, summed in bins."""

    preceding: np.ndarray
    hazard: np.ndarray
    covariance: np.ndarray
    # The events still needed, if the trial ends at a count of them.
    events: int | None
    shares: np.ndarray
    assumed: str


class StoredProfile(TypedDict):
    """Z and the information of the cox test or a user's test at some log hazard ratios."""

    log_ratios: np.ndarray
    z: np.ndarray
    information: np.ndarray


@final
class StoredTabulatedForecast(TypedDict):
    """The inputs of such a test's conditional power, at some true log hazard ratios."""

    log_ratios: np.ndarray
    mean: np.ndarray
    sd: np.ndarray
    slope: np.ndarray
    true_share: np.ndarray
    null_share: np.ndarray
    shares: np.ndarray
    assumed: str


class StoredLook(TypedDict):
    """One look.

    That of the cox test has a `profile`. That of a user's test also has its `sums` under the null
    hypothesis. Any other has the three keys after `profile`.
    """

    look: StoredLookResult
    profile: NotRequired[StoredProfile]
    sums: NotRequired[StoredSums]
    reference_variance: NotRequired[np.ndarray]
    # A new study's log hazard ratio: its variance, its mean and the degrees of freedom.
    between_studies: NotRequired[tuple[float, float, float | None] | None]
    period: Period
    # Shape (looks so far, looks so far): of their statistics.
    correlations: np.ndarray
    cut: StoredDataCut
    future: StoredHazardForecast | StoredTabulatedForecast | None


class StoredDesign(TypedDict):
    """A saved design in the newest version, without its header and checksums."""

    design: StoredTwoStage | StoredSequential
    scenario: StoredScenario
    # The kinds that were passed as `confirm=`.
    confirmed: list[str]
    period: Period | None
    controls: StoredControls | None
    looks: list[StoredLook]
    # For a user's test, which is not stored: some of its values, by which it is recognised.
    method_probe: NotRequired[np.ndarray]


def _design_1_to_2(document: Document) -> None:
    """Version 2 allowed a reference of version 4. A reference is migrated by its own version."""


def _design_2_to_3(document: Document) -> None:
    """Version 3 added sequential designs, and looks."""
    document.setdefault("looks", [])


def _design_3_to_4(document: Document) -> None:
    """Version 4 added a choice of test for two stages, the cox test, periods and kinds of note."""
    design = document["design"]
    design.setdefault("method", "asymptotic")
    design.setdefault("nominal_alpha", design["alpha"])
    design["notes"] = _give_notes_a_kind(design["notes"])
    if "interim_time" in design:
        design.setdefault("information", [])
    document.update(confirmed=[], period=None, controls=None)
    for look in document["looks"]:
        look["look"]["notes"] = _give_notes_a_kind(look["look"]["notes"])
        look["period"] = [0.0, None]
        look["sums"]["overfitting"] = 0.0


def _design_4_to_5(document: Document) -> None:
    """Version 5 added looks at counts of events, lists of what is spent, and a user's test."""
    design = document["design"]
    if "fractions" in design:
        design["event_counts"] = None
        design["times_with_effect"] = design["times"]
        design["patients_with_effect"] = design["patients"]
    for look in document["looks"]:
        if look["future"] is not None and "hazard" in look["future"]:
            look["future"]["events"] = None


def _give_notes_a_kind(texts: list[str]) -> list[StoredNote]:
    return [StoredNote(kind="stored", text=text, is_warning=False, fields={}) for text in texts]


DESIGN_FORMAT = Format(
    name="oslrjax-saved-design",
    noun="design",
    migrations={1: _design_1_to_2, 2: _design_2_to_3, 3: _design_3_to_4, 4: _design_4_to_5},
)


def write_design(path: PathLike, design: StoredDesign, *, replace: bool = False) -> None:
    content = encode(design, StoredDesign)
    scenario = content["scenario"]
    for role in _roles_with_a_curve(scenario):
        scenario[role] = seal_fit(scenario[role])
    document = DESIGN_FORMAT.header | content | {"sha256": checksum(content)}
    write_document(path, document, replace=replace)


def read_design(path: PathLike, restore: Callable[[StoredDesign], Restored]) -> Restored:
    """Read a saved design of any version, and return what `restore` makes of it.

    `restore` raises a `ValueError` for values that do not belong together, and the file is then
    reported as damaged.
    """

    def restore_document(document: Document) -> Restored:
        content = {
            key: part for key, part in document.items() if key in StoredDesign.__annotations__
        }
        if document["sha256"] != checksum(content):
            raise ValueError("it has been edited")
        DESIGN_FORMAT.migrate(document)
        scenario = document["scenario"]
        for role in _roles_with_a_curve(scenario):
            verify_and_migrate_fit(scenario[role])
        return restore(decode(document, StoredDesign))

    return read_document(path, DESIGN_FORMAT, restore_document)


def _roles_with_a_curve(scenario: Document) -> list[str]:
    return [role for role in ("control", "trial") if scenario[role] is not None]
