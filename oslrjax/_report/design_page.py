"""The report of a design, for its protocol: one HTML page, from design.html."""

from collections.abc import Iterable, Sequence

from .. import plot
from .._design import Design, MonitoredDesign
from .._util import Table, format_number
from .designs import PlannedTrial, tabulate_check
from .findings import InputFile, check_reference
from .page import render_page, reword_for_page
from .pictures import Picture, make_picture
from .tables import drop_warned_notes, tabulate_reading, tabulate_reference

_POWER_BASES = {
    "known": "The reference curve is taken to be known, with no error.",
    "averaged": (
        "The power allows for the controls' sampling error, and is averaged over the historical "
        "cohorts that could have been observed."
    ),
    "conditional": (
        "The test allows for the controls' sampling error, but the power takes their fitted curve "
        "to be exact."
    ),
}


def render_design_page(
    planned: PlannedTrial, *, title: str | None, command: str, inputs: Sequence[InputFile]
) -> bytes:
    def prepare(tables: Iterable[Table]) -> list[Table]:
        return [reword_for_page(table) for table in drop_warned_notes(tables, planned.warnings)]

    design, reference = planned.design, []
    if planned.controls is not None:
        reference.append(tabulate_reading({"controls": planned.controls}))
    if planned.uses_curve:
        reference += tabulate_reference(check_reference(planned.reference))
    return render_page(
        "design.html",
        title=title or "Design of a single-arm trial with historical controls",
        command=command,
        inputs=inputs,
        unit=design.unit,
        summary=_summarise(design),
        warnings=planned.warnings,
        design=prepare(design.tables()),
        picture=_draw(design),
        check=prepare(tabulate_check(planned)),
        reference=prepare(reference),
        methods=_write_methods(design),
        has_looks=isinstance(design, MonitoredDesign),
    )


def _summarise(design: Design | MonitoredDesign) -> str:
    def format_time(time: float) -> str:
        number = format_number(time)
        return f"{number} {design.unit}" if design.unit else f"a time of {number}"

    ratio = design.scenario.hazard_ratio
    is_constant = isinstance(ratio, float) and design.scenario.trial is None
    effect = f"a hazard ratio of {ratio:.3g}" if is_constant else "the planned effect"
    size, sides = f"{design.n_trial:,} patients", "one-sided"
    ending = f"followed for {format_time(design.follow_up)} more"
    if isinstance(design, MonitoredDesign):
        size = f"up to {size}"
        if counts := design.boundaries.event_counts:
            ending = f"followed until {counts[-1]:,} events"
    elif design.alternative == "two-sided":
        sides = "two-sided"
    return (
        f"With {size}, recruited over {format_time(design.accrual)} and {ending}, the trial has a "
        f"power of {design.power:.1%} for {effect}, at a {sides} level of {100 * design.alpha:g}%."
    )


def _write_methods(design: Design | MonitoredDesign) -> str:
    """Write a paragraph that the protocol could use."""
    sentences = [
        f"The primary analysis is the {design.describe_test()}.",
        _POWER_BASES[design.basis],
    ]
    if isinstance(design, MonitoredDesign):
        sentences.append(design.describe())
    sentences.append(
        "No design allows for differences between the cohorts that were not recorded, beyond any "
        "variation between studies that is stated above."
    )
    return " ".join(sentences)


def _draw(design: Design | MonitoredDesign) -> Picture:
    if isinstance(design, Design):
        return make_picture(
            "The power against the number of patients.",
            lambda figure: plot.power(design, ax=figure.subplots()),
        )
    return make_picture(
        "The planned bounds. The trial stops at a look whose Z is beyond one of them.",
        lambda figure: plot.bounds(design, ax=figure.subplots()),
    )
