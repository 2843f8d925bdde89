"""`oslrjax analyze`: from two data files to a tested trial."""

import dataclasses
import hashlib
from pathlib import Path
from typing import Annotated, Any

import typer

from .. import _example
from .._base.atomic import write_atomically
from .._base.checks import check_choice, check_count, check_number
from .._base.errors import InputError, warn
from .._files.cohort import Cohort
from .._files.tables import expanded
from .._inference.methods import METHODS
from .._inference.nonparametric import nelson_aalen
from .._inference.options import DEFAULT_METHOD, procedure
from .._inference.procedure import ALTERNATIVES
from .._report.findings import Source, assess, examine
from .._report.prose import conclusion
from .._report.tables import all_tables, without_warnings
from .family_option import FamilyOption, chosen_families, family_files, is_saved_fit, saved_fit
from .fitting import CovariatesOption, CriterionOption, fit_cohort, formulas
from .json_parts import findings_json
from .output import JsonFlag, check_outputs, default_alpha, show, show_json, tell
from .reading import (
    SIDES,
    Reading,
    compare_cohorts,
    numbers,
    read_one_file,
    read_side,
    reading_flags,
)
from .running import warnings_so_far
from .wording import in_flags

_Arms = list[str] | None


@reading_flags(sides=SIDES)
def analyze(
    first: Annotated[
        Path | None,
        typer.Argument(
            metavar="CONTROL", help="The controls' data, a saved fit (.json), or both arms' data."
        ),
    ] = None,
    second: Annotated[
        Path | None, typer.Argument(metavar="TRIAL", help="The trial's data.")
    ] = None,
    *,
    example: Annotated[
        bool, typer.Option("--example", help="Analyse a bundled pair of simulated cohorts.")
    ] = False,
    family: FamilyOption = None,
    criterion: CriterionOption = None,
    covariates: CovariatesOption = None,
    use_nelson_aalen: Annotated[
        bool, typer.Option("--nelson-aalen", help="Use the controls' own curve, with no family.")
    ] = False,
    method: Annotated[
        str, typer.Option(metavar="NAME", help=f"{', '.join(METHODS)}.")
    ] = DEFAULT_METHOD,
    w: Annotated[
        float, typer.Option("--w", metavar="W", help="0 is the classical variance, 0.5 Wu's.")
    ] = 0.5,
    correct: Annotated[bool, typer.Option(help="Allow for the error in the reference.")] = True,
    alternative: Annotated[
        str, typer.Option(metavar="SIDE", help="less (a lower hazard), greater or two-sided.")
    ] = "two-sided",
    alpha: Annotated[
        float | None,
        typer.Option(
            metavar="LEVEL", help="For conclusion and interval.  [default: 0.05; one-sided 0.025]"
        ),
    ] = None,
    t_max: Annotated[float | None, typer.Option(metavar="TIME", help="End follow-up here.")] = None,
    variance: Annotated[
        str, typer.Option(metavar="model|sandwich", help="The reference's covariance.")
    ] = "model",
    weight: Annotated[
        list[str] | None,
        typer.Option(
            metavar="TEXT",
            help="'fh(RHO,GAMMA)', 'early(T)', 'middle(T1,T2)' or 'delayed(T)'; several give "
            "their max-combo test.",
        ),
    ] = None,
    resamples: Annotated[
        int | None, typer.Option(metavar="N", help="For a bootstrap.  [default: 9999]")
    ] = None,
    seed: Annotated[int, typer.Option(metavar="N", help="For a bootstrap.")] = 0,
    reselect: Annotated[
        bool, typer.Option("--reselect", help="Choose the family again in every resample.")
    ] = False,
    background_cumulative_hazard: Annotated[
        str | None,
        typer.Option(
            metavar="COLUMN", help="The trial's, for a saved fit with a background hazard."
        ),
    ] = None,
    as_json: JsonFlag = False,
    report: Annotated[
        Path | None, typer.Option(metavar="FILE.html", help="Write a report with plots.")
    ] = None,
    control: Annotated[
        _Arms, typer.Option(metavar="ARM", help="The control arm; repeatable.")
    ] = None,
    trial: Annotated[_Arms, typer.Option(metavar="ARM", help="The trial arm; repeatable.")] = None,
    reading: Reading,
) -> None:
    """Test a trial against historical controls.

    The flags from --time on say how data files are read. Each can be set for one file alone, as
    in --control-time or --trial-event-value.
    """
    if example == (first is not None):
        raise InputError(
            "Give CONTROL and TRIAL, or one file with a column of arms, or --example alone."
        )
    first, second = (_example.CONTROL, _example.TRIAL) if first is None else (first, second)
    check_outputs([report], [first, second, *family_files(family)])
    if report is not None and report.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"The name of the report, {report}, must end in .html.")

    options: dict[str, Any] = {"w": w, "correct": correct, "t_max": t_max, "variance": variance}
    options |= {"method": method.replace("-", "_"), "weight": weight or None}
    options |= {"resamples": resamples, "reselect": reselect}
    chosen = procedure(**options, reference="nelson_aalen" if use_nelson_aalen else "fit")
    check_choice("--alternative", alternative, ALTERNATIVES)
    alpha = default_alpha(alternative) if alpha is None else check_number("--alpha", alpha, 0, 0.5)
    if check_count("--seed", seed, 0) and not chosen.resamples:
        raise InputError("--seed is for a bootstrap; nothing else here is random. Leave it out.")

    saved = is_saved_fit(first)
    fitting = {"--covariates": covariates, "--criterion": criterion}
    if saved:
        own = {f"--control-{name.replace('_', '-')}": True for name in reading.only_for("control")}
        unused = fitting | own | {"--nelson-aalen": use_nelson_aalen, "--control": control}
        _refuse(unused, "a saved fit, which has no patient rows")
    elif use_nelson_aalen:
        _refuse(fitting | {"--family": family}, "--nelson-aalen, which fits nothing")
    controls, patients = _read(first, second, reading, control, trial)
    if example:
        patients = dataclasses.replace(patients, notes=(*patients.notes, _example.NOTE))

    if controls is None:
        fitted: Any = saved_fit(first, family)
        for note in fitted.notes:
            warn(note)
    elif use_nelson_aalen:
        fitted = nelson_aalen(controls.time, controls.event, entry=controls.entry)
    else:
        families = chosen_families(family)
        if reselect and len(families) == 1:
            raise InputError("--reselect needs several families. Give more, or leave it out.")
        fitted = fit_cohort(families, controls, formulas(covariates), criterion)

    sources = [
        Source("controls", first, controls.sha256) if controls else _source("saved fit", first),
        Source("trial", patients.path, patients.sha256),
        *(_source("family", file) for file in family_files(family)),
    ]
    findings = assess(
        examine(fitted),
        controls,
        patients,
        options=options,
        alternative=alternative,
        alpha=alpha,
        seed=seed,
        background=numbers(patients, background_cumulative_hazard, "background_cumulative_hazard"),
        sources=sources,
    )
    if report is not None:
        from .._report.page import page

        write_atomically(report, page(findings, warnings_so_far(), in_flags))
    if as_json:
        show_json("analysis", findings_json(findings) | {"warnings": warnings_so_far()})
    else:
        show(*without_warnings(all_tables(findings), warnings_so_far()), text=conclusion(findings))
    if report is not None:
        tell(f"Wrote the report to {report}")


def _refuse(flags: dict[str, Any], reason: str) -> None:
    for flag, given in flags.items():
        if given:
            raise InputError(f"{flag} does not go with {reason}. Leave it out.")


def _read(
    first: Path, second: Path | None, reading: Reading, control: _Arms, trial: _Arms
) -> tuple[Cohort | None, Cohort]:
    if second is not None and is_saved_fit(second):
        raise InputError(f"{second} is where the trial's data should be. A saved fit comes first.")
    if is_saved_fit(first):
        if second is None:
            raise InputError(f"{first} is taken for a saved fit. Give the trial's data after it.")
        return None, read_side(second, "trial", reading, trial)
    if second is None:
        cohorts = read_one_file(first, reading, control, trial)
    else:
        cohorts = (
            read_side(first, "control", reading, control),
            read_side(second, "trial", reading, trial),
        )
    compare_cohorts(*cohorts)
    return cohorts


def _source(role: str, path: Path) -> Source:
    return Source(role, path, hashlib.sha256(expanded(path).read_bytes()).hexdigest())
