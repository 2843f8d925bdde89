"""`oslrjax look`: the next analysis of a saved design."""

from typing import Any

from .._design import Look, MonitoredDesign, conduct_of, load_design, path_of, plan_of, usual_ratios
from .._io import FileCohort, expand_home, read_patients
from .._models import Curve, reference_of
from .._report import (
    Source,
    assess,
    beside_tables,
    check_report,
    conclusion,
    examine,
    path_table,
    reading_table,
    warnings_of,
    without_warnings,
)
from .._util import InputError, Table
from .._workflow import covariate_columns, fit_cohort, labels, numbers
from .family_option import custom_family, family_files, saved_fit
from .flags.look import LookFlags
from .json_parts import beside_json, cohort_json, look_json
from .options import given, refuse
from .output import (
    check_json,
    check_outputs,
    check_picture,
    new_figure,
    save_figure,
    show,
    show_json,
    tell,
)
from .report_file import write_report


def look(flags: LookFlags) -> None:
    stored = [flags.design, flags.reference, *family_files(flags.family)]
    files = [flags.interim, *(flags.final or ())]
    outputs = {"report": flags.report, "look": flags.output, "plot": flags.plot}
    check_outputs(outputs, [*stored, flags.controls, *files], replace=flags.replace)
    check_json(flags.output)
    check_picture(flags.plot)
    check_report(flags.report)
    design = load_design(
        expand_home(flags.design), family=custom_family(flags.design, flags.family)
    )
    controls, reference = _reference(design, flags)
    designs = reference_of(reference).formulas
    needed = covariate_columns(own.formula for own in designs.values())
    found, cohorts = design.history[-1] if design.history else None, {}
    for index, path in enumerate(files, 1):
        is_last = index == len(files)
        columns = [*needed, *[flags.followed] * bool(is_last and flags.followed)]
        last = read_patients(path, needed=columns, **flags.reading.options())
        if last.entry is not None:
            raise InputError(
                "A design counts time from each patient's enrolment. Leave out --entry."
            )
        options = _options(flags, last) if is_last else {}
        options |= {"data": last.data} if designs else {}
        options["confirm"] = flags.reading.confirm
        found = _next(design, found, reference, last.time, last.event, **options)
        cohorts[f"look {found.number}" if hasattr(design, "look") else found.stage] = last
    assert found is not None
    ratios = flags.hazard_ratio or []
    powers = {
        x: found.conditional_power(x) for x in [*usual_ratios(found) * flags.as_json, *ratios]
    }
    roles = zip(("design", "saved fit", "family"), stored, strict=False)
    sources = [Source.of(role, path) for role, path in roles if path]
    sources += [Source("controls", controls.path, controls.sha256)] if controls else []
    findings = assess(
        found,
        examine(reference),
        controls,
        last,
        vars(flags),
        sources=sources + [Source(f"{k} data", x.path, x.sha256) for k, x in cohorts.items()],
        milestones=flags.milestone,
        in_full=flags.report is not None,
        notes=warnings_of(*cohorts.values(), *path_of(found)[len(design.history) :]),
        confirm=flags.reading.confirm,
    )
    # First, since a look that would replace another is refused only as it is written.
    if flags.output is not None:
        found.save(flags.output, replace=flags.replace)
    if flags.report is not None:
        write_report(flags.report, findings, replace=flags.replace)
    if flags.plot is not None:
        from ..plot import bounds

        figure = new_figure()
        bounds(found, ax=figure.subplots())
        save_figure(figure, flags.plot, replace=flags.replace)
    *earlier, _ = path_of(found)
    if flags.as_json:
        each, future = list(map(look_json, earlier)), conduct_of(found).future
        content = look_json(found) | {"interim": each[-1] if each else None, "earlier": each}
        content["conditional_power"] = [{"hazard_ratio": x, "power": y} for x, y in powers.items()]
        content["conditional_power_assumes"] = future and future.assumed
        content |= {"applied": findings.analysis.record.applied, "unit": findings.analysis.unit}
        content |= {"conclusion": conclusion(findings), "trial": cohort_json(last)}
        content |= {"method": design.method, "control": controls and cohort_json(controls)}
        show_json("look", content | beside_json(findings) | {"warnings": findings.warnings})
    else:
        tables = [reading_table(({"controls": controls} if controls else {}) | cohorts)]
        tables += [path_table(found)] if earlier else []
        tables += [found._table(), *beside_tables(findings)]
        rows = [(x, f"{y:.3f}") for x, y in powers.items()]
        tables += [Table("Conditional power", ("hazard ratio", "power"), rows)] * bool(rows)
        show(*without_warnings(tables, findings.warnings), text=conclusion(findings))
    if flags.report is not None:
        tell(f"Wrote the report to {flags.report}")
    for path in filter(None, (flags.plot, flags.output)):
        tell(f"Wrote {path}")


def _reference(design: MonitoredDesign, flags: LookFlags) -> tuple[FileCohort | None, Any]:
    """What the looks compare the trial with, and the controls if it is their rows."""
    if design.method == "cox":
        refuse("does not go with a design for the cox test", reference=flags.reference)
        return _refitted_controls(design.reference, flags)
    for_controls = {f"control_{name}": True for name in flags.reading.only_for("control")}
    refuse(
        "is for a design that uses the cox test",
        controls=flags.controls,
        study=flags.study,
        **for_controls,
    )
    planned_only = plan_of(design).scenario.n_control is not None
    if planned_only != (flags.reference is not None):
        raise InputError(
            "This design only planned its controls. Give their saved fit with --reference."
            if planned_only
            else "This design holds its reference, on which its bounds rest. Leave out --reference."
        )
    return None, saved_fit(flags.reference, flags.family) if flags.reference else design.reference


def _refitted_controls(planned: Curve, flags: LookFlags) -> tuple[FileCohort, Any]:
    """The fit has the design's covariates, and its family, which only the paper's test uses."""
    if flags.controls is None:
        raise InputError(
            "This design uses the cox test, which needs the controls' rows at every look, and its "
            "file holds none. Give the file that it was planned with as --controls."
        )
    designs = reference_of(planned).formulas
    formulas = {target: design.formula for target, design in designs.items()}
    needed = covariate_columns(formulas.values(), flags.study)
    controls = read_patients(flags.controls, needed=needed, **flags.reading.options("control"))
    options = {"study": labels(controls, flags.study, "study"), "confirm": flags.reading.confirm}
    return controls, fit_cohort([planned.family], controls, formulas, None, **options)


def _options(flags: LookFlags, cohort: FileCohort) -> dict[str, Any]:
    """Those of the look on the last file."""
    followed = numbers(cohort, flags.followed, "followed")
    outlook = given(remaining=flags.remaining, to_enter=flags.to_enter, followed=followed)
    return outlook | given(number=flags.number, final=flags.is_final or None)


def _next(design: Any, after: Look | None, *columns: Any, **options: Any) -> Look:
    if hasattr(design, "look"):
        return design.look(*columns, after=after, **options)
    refuse("needs a design with --looks", number=options.get("number"), final=options.get("final"))
    if after is None:
        return design.interim(*columns, **options)
    refuse("is for an interim look", **{k: True for k in options if k not in ("data", "confirm")})
    return design.final(*columns, interim=after, **options)
