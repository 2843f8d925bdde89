"""`oslrjax look`: the next analysis of a saved design."""

from .. import plot
from .._report import (
    GivenLabels,
    InputFile,
    check_report_name,
    encode_looks,
    tabulate_looks,
    write_conclusion,
    write_page,
)
from .._workflow import ReadingOptions, run_looks
from .flags.design import LookFlags
from .output import (
    check_json_name,
    check_outputs,
    check_plot_name,
    print_json,
    print_tables,
    tell,
    tell_written,
    write_plot,
)
from .running import quoted_command
from .values import list_code_files, load_families, load_method, omit_none


def run_look(flags: LookFlags) -> None:
    """Run a look on each data file in turn, and show the last."""
    code = [("family", file) for file in list_code_files(flags.family)]
    code += [("method", file) for file in list_code_files(flags.method)]
    code_files = [file for _, file in code]
    data_files = [flags.interim, *(flags.final or ())]
    inputs = [flags.design, flags.reference, flags.controls, *code_files, *data_files]
    outputs = {"report": flags.report, "look": flags.output, "plot": flags.plot}
    check_outputs(outputs, inputs, replace=flags.replace)
    check_json_name(flags.output)
    check_plot_name(flags.plot)
    check_report_name(flags.report)

    monitored = run_looks(
        flags.design,
        data_files,
        ReadingOptions(flags.reading, flags.confirm),
        families=load_families(flags.family),
        method=load_method(flags.method),
        controls=flags.controls,
        saved_fit=flags.reference,
        study=flags.study,
        sampling_weights=flags.sampling_weights,
        followed=flags.followed,
        last_options=omit_none(
            remaining=flags.remaining,
            to_enter=flags.to_enter,
            number=flags.number,
            final=flags.is_final or None,
        ),
        labels=GivenLabels(
            title=flags.title,
            endpoint=flags.endpoint,
            control_label=flags.control_label,
            trial_label=flags.trial_label,
        ),
        milestones=flags.milestone,
        code=[InputFile.read(role, file) for role, file in code],
        in_full=flags.report is not None,
    )
    look, findings = monitored.look, monitored.findings
    # The printed table of a look has the usual ratios already.
    ratios = [*(look.suggested_ratios if flags.as_json else ()), *(flags.hazard_ratio or ())]
    conditional_powers = {ratio: look.conditional_power(ratio) for ratio in ratios}

    # First, since a look that would replace another is refused only as it is written.
    if flags.output is not None:
        look.save(flags.output, replace=flags.replace)
    if flags.report is not None:
        write_page(flags.report, findings, quoted_command.get(), replace=flags.replace)
    if flags.plot is not None:
        write_plot(
            flags.plot,
            lambda figure: plot.bounds(look, ax=figure.subplots()),
            replace=flags.replace,
        )
    if flags.as_json:
        print_json("look", encode_looks(monitored, conditional_powers))
    else:
        print_tables(tabulate_looks(monitored, conditional_powers), write_conclusion(findings))
    if flags.report is not None:
        tell(f"Wrote the report to {flags.report}")
    tell_written(flags.plot, flags.output)
