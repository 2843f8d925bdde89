"""The format of a saved fit, "oslrjax-fit". It holds no patient's row and no code.

In the shapes, p is the number of working parameters and c that of the covariates' columns. The
working scale is the log of a positive parameter, the logit of one between 0 and 1, and a real one
as it is.
"""

from collections.abc import Callable
from typing import Any, NotRequired, TypedDict

import numpy as np

from .._util import InputError, PathLike
from .documents import Format, Restored, checksum, read_document, write_document
from .schema import Document, FloatOrInfinity, FloatOrNan, decode, encode


class StoredFamily(TypedDict):
    name: str
    built_in: bool
    # Each parameter's name, the label of its domain, and its shape.
    parameters: list[tuple[str, str, tuple[int, ...]]]
    fixed: dict[str, np.ndarray]


class StoredFormula(TypedDict):
    """A formula of covariates, with what it learnt from the controls."""

    formula: str
    # Of the columns that it makes.
    names: list[str]
    # The kind of values in each column of the data that it reads.
    columns: dict[str, str]
    # By term: a factor's levels, and a transform's constants, such as a spline's knots.
    levels: dict[str, list[Any]]
    transforms: dict[str, dict[str, Any]]
    # By column of the data: the number that each value label stands for.
    codes: NotRequired[dict[str, dict[str, float]]]
    # The columns of the data that held true and false.
    logical: NotRequired[list[str]]


class StoredWorking(TypedDict):
    """The estimate on the working scale, in the `basis` if there is one. Matrices are (p, p)."""

    theta: np.ndarray
    covariance: np.ndarray
    information: np.ndarray
    sandwich: np.ndarray | None
    # Row by row, the directions in which the likelihood is flat; then rows of zeros.
    undetermined: np.ndarray
    # The positions in `theta` that are on a boundary or a ridge.
    irregular: list[int]


class StoredBasis(TypedDict):
    """The centred and orthogonalised covariates of the fit: columns @ matrix + offset."""

    matrix: np.ndarray
    offset: np.ndarray
    # The working parameters for the formula's own columns, and their derivatives in the fit's.
    theta: np.ndarray
    jacobian: np.ndarray


class StoredProbe(TypedDict):
    """Values by which the family is recognised, since its code is not stored."""

    times: np.ndarray
    # Shape (times, 1 + p): the cumulative hazard and its gradient.
    values: np.ndarray


class StoredNoteKind(TypedDict):
    kind: str
    is_warning: bool
    fields: dict[str, str | float]


class StoredTimeMetadata(TypedDict, total=False):
    unit: str
    endpoint: str


class StoredStudyLabels(TypedDict):
    labels: list[str]


class StoredStudyCounts(TypedDict):
    """By study: events, those expected under the pooled curve, and the variance of log(O / E)."""

    observed: np.ndarray
    expected: np.ndarray
    variance: np.ndarray
    # With covariates: their means by study, and the information and score from within studies.
    means: NotRequired[np.ndarray]
    information: NotRequired[np.ndarray]
    score: NotRequired[np.ndarray]


class StoredVariation(TypedDict, total=False):
    """A given variance of the log hazard between studies, with its degrees of freedom."""

    variance: float
    df: FloatOrInfinity


class StoredWeightsForOneTrial(TypedDict):
    """The controls' weights were estimated to match a trial of this many patients."""

    patients: int


class StoredEstimatedWeights(TypedDict):
    """Read from version 4, but never written: an influence gives away a patient's covariates."""

    # Shape (p, p): how estimating the weights changes the covariance.
    change: np.ndarray
    # Shape (trial patients, p): each one's influence on `theta`.
    of_trial: np.ndarray


class StoredErrors(TypedDict, total=False):
    """The reference's variance components besides the covariance of its parameters."""

    studies: StoredStudyCounts
    variation: StoredVariation
    weights_for_one_trial: StoredWeightsForOneTrial
    estimated_weights: StoredEstimatedWeights


class StoredMilestone(TypedDict):
    """The one published point of a survival curve."""

    time: float
    survival: float
    variance: float
    log_median_se: float


class StoredLifeTable(TypedDict):
    """The controls' time at risk and expected events between the `edges`."""

    edges: np.ndarray
    person_time: np.ndarray
    expected: np.ndarray


class StoredDeparture(TypedDict):
    """How the controls depart from the fitted model, which the default test checks."""

    coefficients: np.ndarray
    covariance: np.ndarray
    explained: np.ndarray
    centre: NotRequired[np.ndarray]
    whitening: NotRequired[np.ndarray]


class StoredStrata(TypedDict):
    """Each stratum's baseline is among the `covariates`, as a factor on every parameter."""

    column: str
    # The controls' last time in each stratum, in the order of that factor's levels.
    last_times: np.ndarray


class StoredCompetingRisks(TypedDict):
    # Shape (p, q): of the two causes' parameters. None if they are independent.
    cross_covariance: np.ndarray | None


class StoredComparability(TypedDict, total=False):
    """What tests need to know of the controls in place of their rows."""

    # With sampling weights: the number of controls, and how the weights were derived.
    weighted_patients: float
    weighted_how: str
    studies: StoredStudyLabels
    errors: StoredErrors
    milestone: StoredMilestone
    life_table: StoredLifeTable
    departure: StoredDeparture
    strata: StoredStrata
    # This is here, under the checksum, if and only if there is a `competing_fit`.
    competing_risks: StoredCompetingRisks


class StoredFit(TypedDict):
    """A saved fit in the newest version, without its header and checksums."""

    family: StoredFamily
    # By what the formula acts on: "ph", "aft" or a parameter's name.
    covariates: dict[str, StoredFormula]
    # On the natural scale, for people to read. They must agree with `working`.
    estimates: dict[str, np.ndarray]
    working: StoredWorking
    # These four are NaN where a publication does not give them.
    loglik: FloatOrNan
    n: FloatOrNan
    events: FloatOrNan
    max_time: FloatOrNan
    background_hazard: bool
    # The texts of the notes, and in the same order their kinds.
    notes: list[str]
    note_kinds: list[StoredNoteKind]
    probe: StoredProbe
    # The value of `oj.core.Reason`.
    reason: NotRequired[int]
    # The first time at which a control was at risk, if that is not 0.
    min_entry: NotRequired[float]
    stated: NotRequired[StoredTimeMetadata]
    # Shape (p, p): how far a published covariance may be off by rounding.
    rounding: NotRequired[np.ndarray]
    basis: NotRequired[StoredBasis]
    # Shape (2, c): the lowest and highest value of each column among the controls.
    covariate_ranges: NotRequired[np.ndarray]
    comparability: StoredComparability
    # With competing risks, all the above is of the first cause, and this is the other's curve.
    competing_fit: NotRequired["StoredFit"]


def _fit_1_to_2(fit: Document) -> None:
    """Version 2 added the `basis`. A fit without one is in the formula's own columns."""


def _fit_2_to_3(fit: Document) -> None:
    """Version 3 added `comparability`, for sampling weights and studies."""
    fit.setdefault("comparability", {})


def _fit_3_to_4(fit: Document) -> None:
    """Version 4 moved the studies' counts from beside their labels into `errors`."""
    comparability = fit["comparability"]
    if studies := comparability.get("studies"):
        counts = {key: values for key, values in studies.items() if key != "labels"}
        comparability.setdefault("errors", {}).setdefault("studies", counts)


def _fit_4_to_5(fit: Document) -> None:
    """Version 5 gave notes a kind. Before, every note but an assumption was a warning."""
    kinds = []
    for text in fit["notes"]:
        if text.startswith("Assumed: "):
            fields = {"statement": text.removeprefix("Assumed: ")}
            kinds.append({"kind": "assumption", "is_warning": False, "fields": fields})
        else:
            kinds.append({"kind": "stored", "is_warning": True, "fields": {}})
    fit.setdefault("note_kinds", kinds)


def _fit_5_to_6(fit: Document) -> None:
    """Version 6 added strata and competing risks, which an older reader must not ignore."""


FIT_FORMAT = Format(
    name="oslrjax-fit",
    noun="fit",
    migrations={1: _fit_1_to_2, 2: _fit_2_to_3, 3: _fit_3_to_4, 4: _fit_4_to_5, 5: _fit_5_to_6},
)


def write_fit(path: PathLike, fit: StoredFit, *, replace: bool = False) -> None:
    write_document(path, seal_fit(encode(fit, StoredFit)), replace=replace)


def read_fit(path: PathLike, restore: Callable[[StoredFit], Restored]) -> Restored:
    """Read a saved fit of any version, and return what `restore` makes of it.

    `restore` raises a `ValueError` for values that do not belong together, and the file is then
    reported as damaged.
    """

    def restore_document(document: Document) -> Restored:
        verify_and_migrate_fit(document)
        return restore(decode(document, StoredFit))

    return read_document(path, FIT_FORMAT, restore_document)


def seal_fit(fit: Document) -> Document:
    """Add the header, and checksums of the parts that the probe does not depend on."""
    sealed = FIT_FORMAT.header | fit
    if "basis" in fit:
        sealed["basis"] = fit["basis"] | {"sha256": _checksum_basis(fit["basis"])}
    sealed["comparability"] = fit["comparability"] | {"sha256": checksum(fit["comparability"])}
    if "competing_fit" in fit:
        sealed["competing_fit"] = seal_fit(fit["competing_fit"])
    return sealed


def verify_and_migrate_fit(fit: Document) -> None:
    """Check a fit's checksums, which are of its own version, and then migrate it in place."""
    # A fit was written as version 2 only if it had a basis, so there a missing one is damage.
    has_basis = "basis" in fit or fit["version"] == 2
    if has_basis and fit["basis"]["sha256"] != _checksum_basis(fit["basis"]):
        raise ValueError("the basis of the covariates has changed")
    if "comparability" in fit or fit["version"] >= 3:
        comparability = fit["comparability"]
        if comparability.pop("sha256") != checksum(comparability):
            raise ValueError("the studies, the weighting or the life table have changed")
        # To ignore a later release's variance component would make the tests liberal.
        if unknown := comparability.get("errors", {}).keys() - StoredErrors.__optional_keys__:
            raise InputError(f"it has an error that this release lacks ({min(unknown)}). Upgrade.")
    FIT_FORMAT.migrate(fit)
    if ("competing_fit" in fit) != ("competing_risks" in fit["comparability"]):
        raise ValueError("the competing event's curve has been removed or added")
    if "competing_fit" in fit:
        if "competing_fit" in fit["competing_fit"]:
            raise ValueError("it has more than two causes")
        verify_and_migrate_fit(fit["competing_fit"])


def _checksum_basis(basis: Document) -> str:
    return checksum([basis[key] for key in ("matrix", "offset", "theta", "jacobian")])
