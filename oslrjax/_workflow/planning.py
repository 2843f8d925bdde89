"""From files to a design's inputs, and from a saved design and the trial's files to its looks."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from .._design import Look, MonitoredDesign, SequentialDesign, load_design
from .._fitting import Selection
from .._inference import UserMethod
from .._io import FileCohort, expand_home, read_patients
from .._models import Curve, Family
from .._references import as_reference
from .._report import (
    GivenLabels,
    InputFile,
    MonitoredTrial,
    Request,
    check_reference,
    collect_findings,
    collect_warnings,
)
from .._util import InputError, Note, option, refuse_options
from .controls import Covariates, choose_custom_family, fit_file, load_saved_fit
from .options import ReadingOptions
from .reading import is_saved_fit, list_needed_columns, read_planned_patients

if TYPE_CHECKING:
    import pandas as pd


class DesignInputs(NamedTuple):
    """What a design is made from.

    Attributes:
        controls: The controls, if the reference was fitted to their file.
        data: Patients like those of the planned trial, if the reference has covariates.
        data_notes: Notes on the rows of that table.
        unit: The unit of time, where no file states it.
    """

    reference: Curve | Selection
    controls: FileCohort | None
    data: "pd.DataFrame | None"
    data_notes: list[Note]
    unit: str | None

    @property
    def has_control_rows(self) -> bool:
        """A fit that is saved, or pooled over imputed sets, has none."""
        return as_reference(self.reference).controls is not None


def prepare_design_inputs(
    path: Path | None,
    reading: ReadingOptions,
    *,
    families: list[Family] | None,
    parameters: Mapping[str, Any],
    criterion: str | None,
    covariates: Covariates | None,
    sampling_weights: str | None,
    study: str | None,
    imputation: Mapping[str, Any],
    data: Path | None,
) -> DesignInputs:
    """Fit the controls in `path`, or load its saved fit, or take a family at known `parameters`.

    `imputation` has the arguments of `fit_file` for controls whose gaps are imputed.
    """
    if (path is None) == (not parameters):
        raise InputError(
            "Give CONTROL, or a known curve as in --family weibull --at shape=1.2 --at scale=10."
        )
    reference: Curve | Selection
    controls, unit = None, None
    if path is not None and not is_saved_fit(path):
        controls, reference = fit_file(
            path,
            reading,
            families=families,
            criterion=criterion,
            covariates=covariates,
            sampling_weights=sampling_weights,
            study=study,
            **imputation,
        )
    else:
        unused = reading.for_file()
        unused.pop("confirm", None)
        unit = unused.pop("unit", None)  # Without a file, it is that of the curve and the scenario.
        refuse_options(
            "needs a data file",
            criterion=criterion,
            covariates=covariates,
            sampling_weights=sampling_weights,
            study=study,
            **imputation,
            **unused,
        )
        if path is not None:
            reference = load_saved_fit(path, families)
        elif families is not None and len(families) == 1:
            reference = families[0].at(**parameters)
        else:
            raise InputError("--at gives the parameters of one family. Name it with --family.")

    formulas = _list_formulas(reference)
    if bool(formulas) != (data is not None):
        raise InputError(
            "Covariates and --data go together: --data is a table of patients like those whom the "
            "trial will recruit. For patients like the controls, give the controls' file."
        )
    patients, notes = read_planned_patients(data, reading, formulas.values(), controls)
    is_imputed = controls is not None and as_reference(reference).controls is None
    if is_imputed and patients is not None:
        patients, notes = _drop_incomplete(patients, formulas.values())
    return DesignInputs(
        reference=reference, controls=controls, data=patients, data_notes=notes, unit=unit
    )


def _drop_incomplete(
    patients: "pd.DataFrame", formulas: Iterable[str]
) -> tuple["pd.DataFrame", list[Note]]:
    """Controls whose gaps were imputed for the fit still have them as planned patients."""
    columns = [name for name in list_needed_columns(formulas) if name in patients]
    complete = patients.dropna(subset=columns)
    if len(complete) == len(patients):
        return patients, []
    text = f"The trial's patients are taken to be like the {len(complete):,} complete controls."
    return complete, [Note("complete_rows", text, rows=len(complete))]


def choose_design_method(
    method: str | UserMethod | None, *, has_control_rows: bool, is_about_family: bool
) -> str | UserMethod | None:
    """As in an analysis, control rows give the cox test unless the user asked about a family."""
    if method is None and has_control_rows and not is_about_family:
        return "cox"
    return method


def _list_formulas(reference: Curve | Selection) -> dict[str, str]:
    return {target: design.formula for target, design in as_reference(reference).formulas.items()}


def run_looks(
    design_file: Path,
    data_files: Sequence[Path],
    reading: ReadingOptions,
    *,
    families: list[Family] | None,
    method: str | UserMethod | None,
    controls: Path | None,
    saved_fit: Path | None,
    study: str | None,
    sampling_weights: str | None,
    followed: str | None,
    last_options: Mapping[str, Any],
    labels: GivenLabels,
    milestones: Sequence[float] | None,
    code: Sequence[InputFile],
    in_full: bool,
) -> MonitoredTrial:
    """Run a look on each data file in turn, after any looks that were saved with the design.

    Args:
        method: The design's test, if it is the user's own.
        controls, study, sampling_weights: The controls' file and its columns, for the cox test.
        saved_fit: The controls' fit, for a design that only planned its controls.
        followed: The last file's column that says who is still followed.
        last_options: Further arguments of the last look.
        code: The user's files of families and methods, to be listed among the inputs.
    """
    if isinstance(method, str):
        raise InputError(
            f"The design has its test already. Here {option('method')} takes only the file of a "
            "test of your own."
        )
    family = choose_custom_family(design_file, families)
    design = load_design(expand_home(design_file), family=family, method=method)
    if design.method == "cox":
        refuse_options("does not go with a design for the cox test", reference=saved_fit)
        control_cohort, reference = _refit_controls(
            design.reference, controls, reading, study, sampling_weights
        )
    else:
        reason = "is for a design that uses the cox test"
        refuse_options(reason, controls=controls, study=study, sampling_weights=sampling_weights)
        reading.refuse_side("control", reason)
        control_cohort, reference = None, _choose_fit(design, saved_fit, families)

    formulas = _list_formulas(reference)
    look = design.history[-1] if design.history else None
    cohorts: dict[str, FileCohort] = {}
    for count, path in enumerate(data_files, 1):
        is_last = count == len(data_files)
        needed = list_needed_columns(formulas.values(), followed if is_last else None)
        trial = read_patients(path, needed=needed, **reading.for_file())
        if trial.entry is not None:
            raise InputError(
                f"A design counts time from each patient's enrolment. Leave out {option('entry')}."
            )
        options = dict(last_options) if is_last else {}
        if is_last and followed is not None:
            options["followed"] = trial.read_numbers(followed, "followed")
        _refuse_unused_options(design, look, options)
        if formulas:
            options["data"] = trial.data
        options["competing"] = trial.competing
        look = _run_look(design, look, reference, trial, confirm=reading.confirm, **options)
        name = f"look {look.number}" if isinstance(design, SequentialDesign) else look.stage
        cohorts[name] = trial
    assert look is not None

    inputs = [InputFile.read("design", design_file)]
    if saved_fit is not None:
        inputs.append(InputFile.read("saved fit", saved_fit))
    inputs += code
    if control_cohort is not None:
        inputs.append(InputFile.of_cohort("controls", control_cohort))
    inputs += [InputFile.of_cohort(f"{name} data", cohort) for name, cohort in cohorts.items()]
    new_looks = look.history[len(design.history) :]
    findings = collect_findings(
        look,
        check_reference(reference),
        Request(labels=labels, milestones=milestones),
        controls=control_cohort,
        trial=trial,
        inputs=inputs,
        in_full=in_full,
        further_warnings=collect_warnings(*cohorts.values(), *new_looks),
        confirm=reading.confirm,
    )
    return MonitoredTrial(look=look, cohorts=cohorts, findings=findings)


def _choose_fit(
    design: MonitoredDesign, saved_fit: Path | None, families: list[Family] | None
) -> Curve:
    """Return the design's reference, or the controls' fit if they were yet to be collected."""
    if design.has_planned_controls and saved_fit is None:
        raise InputError(
            "This design only planned its controls. Give their saved fit with "
            f"{option('reference')}."
        )
    if saved_fit is None:
        return design.reference
    if not design.has_planned_controls:
        raise InputError(
            "This design holds its reference, on which its bounds rest. Leave out "
            f"{option('reference')}."
        )
    return load_saved_fit(saved_fit, families)


def _refit_controls(
    planned: Curve,
    path: Path | None,
    reading: ReadingOptions,
    study: str | None,
    sampling_weights: str | None,
) -> tuple[FileCohort, Curve | Selection]:
    """The fit has the design's covariates, and its family, which only the paper's test uses."""
    if path is None:
        raise InputError(
            "This design uses the cox test, which needs the controls' rows at every look, and its "
            f"file holds none. Give the file that it was planned with as {option('controls')}."
        )
    return fit_file(
        path,
        reading,
        side="control",
        families=[planned.family],
        covariates=_list_formulas(planned),
        sampling_weights=sampling_weights,
        study=study,
    )


def _refuse_unused_options(
    design: MonitoredDesign, previous: Look | None, options: Mapping[str, Any]
) -> None:
    if isinstance(design, SequentialDesign):
        return
    refuse_options(
        "needs a design with --looks",
        number=options.get("number"),
        final=options.get("final"),
    )
    if previous is not None:
        refuse_options("is for an interim look", **dict.fromkeys(options, True))


def _run_look(
    design: Any,
    previous: Look | None,
    reference: Curve | Selection,
    trial: FileCohort,
    **options: Any,
) -> Look:
    if isinstance(design, SequentialDesign):
        return design.look(reference, trial.time, trial.event, after=previous, **options)
    if previous is None:
        return design.interim(reference, trial.time, trial.event, **options)
    return design.final(reference, trial.time, trial.event, interim=previous, **options)
