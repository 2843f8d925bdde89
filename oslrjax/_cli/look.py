"""`oslrjax look`: the interim or the final analysis of a saved design."""

from typing import Any

from .._base.errors import InputError
from .._design.look import conduct_of
from .._design.staged import load_design, plan_of
from .._family.curve import reference_of
from .._files.cohort import Cohort, read_with
from .._files.tables import expanded
from .._report.findings import Source, assess, examine
from .._report.headline import conclusion
from .._report.report import check_report
from .._report.tables import reading_table, without_warnings
from .family_option import custom_family, family_files, saved_fit
from .fitting import covariate_columns
from .flags.look import LookFlags
from .json_parts import cohort_json, look_json
from .output import check_outputs, show, show_json, tell
from .report_file import write_report
from .running import warnings_so_far


def look(flags: LookFlags) -> None:
    stored = [flags.design, flags.reference, *family_files(flags.family)]
    check_outputs([flags.report], [*stored, flags.interim, flags.final])
    check_report(flags.report)
    design = load_design(expanded(flags.design), family=custom_family(flags.design, flags.family))
    planned_only = plan_of(design).scenario.n_control is not None
    if planned_only != (flags.reference is not None):
        raise InputError(
            "This design only planned its controls. Give their saved fit with --reference."
            if planned_only
            else "This design holds its reference, on which its bounds rest. Leave out --reference."
        )
    reference: Any = (
        saved_fit(flags.reference, flags.family) if flags.reference else design.reference
    )
    designs = reference_of(reference).origin.designs
    needed = covariate_columns(own.formula for own in designs.values())
    cohorts = {
        stage: read_with(path, needed=needed, **flags.reading.options())
        for stage, path in (("interim", flags.interim), ("final", flags.final))
        if path is not None
    }

    def analysed(analysis: Any, cohort: Cohort, **more: Any) -> Any:
        if cohort.entry is not None:
            raise InputError(
                "A design counts time from each patient's enrolment. Leave out --entry."
            )
        return analysis(
            reference, cohort.time, cohort.event, data=cohort.data if designs else None, **more
        )

    found = analysed(design.interim, last := cohorts["interim"])
    if flags.final is not None:
        found = analysed(design.final, last := cohorts["final"], interim=found)
    roles = zip(("design", "saved fit", "family"), stored, strict=False)
    sources = [Source.of(role, path) for role, path in roles if path]
    findings = assess(
        found,
        examine(reference),
        None,
        last,
        vars(flags),
        sources=sources + [Source(f"{k} data", x.path, x.sha256) for k, x in cohorts.items()],
        milestones=flags.milestone,
        in_full=flags.report is not None,
    )
    if flags.report is not None:
        write_report(flags.report, findings)
    if flags.as_json:
        earlier = conduct_of(found).interim
        content = look_json(found) | {"interim": earlier and look_json(earlier)}
        content |= {"applied": findings.analysis.record.applied, "unit": findings.analysis.unit}
        content |= {"conclusion": conclusion(findings), "trial": cohort_json(last)}
        show_json("look", content | {"warnings": warnings_so_far()})
    else:
        tables = [reading_table(cohorts), found._table()]
        show(*without_warnings(tables, warnings_so_far()), text=conclusion(findings))
    if flags.report is not None:
        tell(f"Wrote the report to {flags.report}")
