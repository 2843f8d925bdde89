"""`oslrjax simulate`: run the study in a TOML file."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING

from .._inference import ALTERNATIVES, build_spec, is_user_defined
from .._io import write_table
from .._models import Family
from .._simulation import (
    MEASURES,
    Job,
    Simulation,
    find_level,
    list_files_in_study,
    read_study,
    run_jobs,
)
from .._util import InputError, Table, check_choice, printable
from .family_option import chosen_estimands, chosen_families, chosen_methods, family_files
from .flags.simulate import SimulateFlags
from .output import (
    check_csv,
    check_outputs,
    check_picture,
    new_figure,
    save_figure,
    show,
    show_json,
    tell,
)
from .process import interruption_message

if TYPE_CHECKING:
    import pandas as pd

# An alternative and its alpha.
_Level = tuple[str, float]
_LONGEST_BESIDE_A_FILE = 60


def simulate(flags: SimulateFlags) -> None:
    checkpoint = _checkpoint_folder(flags)
    code = family_files([*(flags.family or ()), *(flags.method or ()), *(flags.estimand or ())])
    outputs = {"rates": flags.output, "performance": flags.performance, "plot": flags.plot}
    inputs = [flags.study, *list_files_in_study(flags.study), *code]
    check_outputs(outputs, inputs, replace=flags.replace)
    if checkpoint and checkpoint.resolve() in {path.resolve() for path in outputs.values() if path}:
        raise InputError("The checkpoint and an output have the same name. Give each its own.")
    check_picture(flags.plot)
    check_csv(flags.output)
    check_csv(flags.performance)
    levels = _levels(flags.alternative, flags.alpha)
    families = _own_families(flags.family)
    methods, estimands = chosen_methods(flags.method), chosen_estimands(flags.estimand)
    estimands = estimands or (None if flags.performance is None else {})
    jobs, runs = read_study(flags.study, families, methods, estimands)
    _check_used(families, jobs)
    if methods and not any(is_user_defined(own) for job in jobs for _, own in job.procedures):
        raise InputError(
            "The study uses no method from --method. Name one in the study file, as in "
            f'procedures = ["{methods[0].name}"].'
        )
    if flags.plot is not None:
        from ..plot import check_drawable

        check_drawable(jobs)

    if checkpoint is not None:
        advice = f"Finished chunks are in {printable(checkpoint)}; the same command resumes."
        interruption_message.set(f"Interrupted. {advice}")
    result = run_jobs(
        jobs,
        runs if flags.runs is None else flags.runs,
        checkpoint=checkpoint,
        progress=sys.stderr.isatty() if flags.progress is None else flags.progress,
        workers=flags.workers,
        client=flags.scheduler,
        device=flags.device,
    )

    tidy = _tidy(result, levels)
    if flags.output is not None:
        write_table(tidy, flags.output, replace=flags.replace)
    measures = result.performance() if result._has_estimates or flags.performance else None
    if measures is not None and flags.performance is not None:
        write_table(measures.assign(runs=result.runs), flags.performance, replace=flags.replace)
    if flags.plot is not None:
        from ..plot import rate_panels

        side, level = levels[0]
        figure = rate_panels(result, alpha=level, alternative=side, figure=new_figure())
        save_figure(figure, flags.plot, replace=flags.replace)
    if flags.as_json:
        rates = tidy.to_dict("records")
        more = {} if measures is None else {"performance": measures.to_dict("records")}
        warnings = [note for note in result.notes if note.is_warning]
        show_json("rates", {"runs": result.runs, "rates": rates, **more, "warnings": warnings})
    else:
        table = _table(result, levels)
        too_long = flags.output is not None and len(table.rows) > _LONGEST_BESIDE_A_FILE
        tables = [Table(table.title, (), result._table().rows) if too_long else table]
        if measures is not None and not (
            flags.performance and len(measures) > _LONGEST_BESIDE_A_FILE
        ):
            tables.append(_performance_table(result, measures))
        show(*tables)
    for path in filter(None, outputs.values()):
        tell(f"Wrote {path}")


def _checkpoint_folder(flags: SimulateFlags) -> Path | None:
    if flags.no_checkpoint and flags.checkpoint is not None:
        raise InputError("--checkpoint and --no-checkpoint contradict each other. Give one.")
    if flags.no_checkpoint or flags.checkpoint is not None:
        return flags.checkpoint
    # A short trial run gets a folder of its own, so that it does not block the full one.
    runs = f"-{flags.runs}" if flags.runs else ""
    return flags.study.parent / f"{flags.study.stem}{runs}.checkpoint"


def _levels(alternatives: list[str] | None, alphas: list[float] | None) -> list[_Level]:
    for side in alternatives or ():
        check_choice("--alternative", side, ALTERNATIVES)
    for alpha in alphas or ():
        if find_level(alpha) is None:
            raise InputError(
                f"Rejections are not counted at --alpha {alpha:g}. Use a multiple of 0.00001 up "
                "to 0.001, of 0.0005 up to 0.25, or of 0.01 up to 0.99."
            )
    sides = alternatives or ["less", "two-sided"]
    return list(
        dict.fromkeys((s, a) for s in sides for a in alphas or [build_spec(alternative=s).level])
    )


def _own_families(texts: list[str] | None) -> list[Family]:
    if len(family_files(texts)) < len(texts or ()):
        raise InputError(
            "Here --family takes only FILE.py. Name built-in families in the study file, as in "
            'fit = "weibull".'
        )
    families = chosen_families(texts) if texts else []
    names = [family.name for family in families]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise InputError(f"Two families are called {repeated[0]}. Rename one.")
    return families


def _check_used(families: list[Family], jobs: list[Job]) -> None:
    """Otherwise the rates of the study's own fit would be taken for those of the user's family."""
    used = {family.name for job in jobs for family in job.families}
    for job in jobs:
        curves = (getattr(job.scenario, role) for role in ("control", "trial"))
        used |= {curve.family.name for curve in curves if curve}
    if families and not used & {family.name for family in families}:
        raise InputError(
            "The study uses no family from --family. Name one in the study file, as in "
            f'fit = "{families[0].name}".'
        )


def _tidy(result: Simulation, levels: list[_Level]) -> "pd.DataFrame":
    """One row for each scenario, level and procedure."""
    import pandas as pd

    parts = []
    for side, alpha in levels:
        part = result.rates(alpha, side)
        for name, value in (("alternative", side), ("alpha", alpha)):
            part.insert(list(part).index("rate"), name, value)
        parts.append(part.assign(runs=result.runs))
    return pd.concat(parts).sort_values("scenario", kind="stable").reset_index(drop=True)


def _table(result: Simulation, levels: list[_Level]) -> Table:
    """The levels side by side, with only the settings that differ between scenarios."""
    from ..plot import describe, settings_of, varying

    settings = [
        {name: value for name, value in row.items() if name != "allocation_ratio"}
        for row in settings_of(result._jobs)
    ]
    names, rows = varying(settings), []
    for index, own in enumerate(settings):
        rates = [result._rates(index, alpha, side) for side, alpha in levels]
        for line, label in enumerate(rates[0]["procedure"]):
            found = (f"{part[key][line]:.4f}" for part in rates for key in ("rate", "mc_se"))
            counts = (rates[0][name][line] for name in result._count_columns)
            rows.append([*(own[name] for name in names), label, *found, *counts])
    columns = [text for side, alpha in levels for text in (f"{side}, {alpha:g}", "mc_se")]
    shared = describe({name: value for name, value in settings[0].items() if name not in names})
    return Table(
        f"Rejection rates in {result.runs:,} simulated runs for each scenario",
        [*names, "procedure", *columns, *result._count_columns],
        rows,
        [f"In every scenario: {', '.join(shared)}."] * bool(shared),
    )


def _performance_table(result: Simulation, measures: "pd.DataFrame") -> Table:
    from ..plot import settings_of, varying

    names = [name for name in varying(settings_of(result._jobs)) if name in measures]
    rows = [
        [
            *(row[name] for name in (*names, "estimand", "true")),
            *(f"{row[x]:.3g} ({row[f'{x}_mc_se']:.1g})".replace("nan", "-") for x in MEASURES),
            row["failed"],
        ]
        for row in measures.to_dict("records")
    ]
    header = [*names, "estimand", "true", *MEASURES, "failed"]
    notes = ["Monte Carlo errors are in brackets. Coverage is that of 95% intervals."]
    return Table("Performance of the estimates", header, rows, notes)
