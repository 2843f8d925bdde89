"""The commands for studying methods: simulate and families."""

import inspect
import sys
from collections.abc import Sequence
from pathlib import Path

import typer

from .._catalogue import CLASSIC, PATTERNS, standard
from .._fitting import check_family_conformance
from .._inference import ALTERNATIVES, UserMethod, build_spec, is_user_defined
from .._io import write_table
from .._models import Family
from .._plotting import check_panel_count, rate_panels
from .._report import (
    Hypothesis,
    count_failures,
    stack_rates,
    tabulate_failures,
    tabulate_performance,
    tabulate_rates,
)
from .._simulation import (
    Job,
    Scenario,
    Simulation,
    find_level,
    list_files_in_study,
    read_study,
    run_jobs,
)
from .._util import InputError, Table, check_choice, make_printable, tabulate_result
from .flags.research import FamiliesFlags, SimulateFlags
from .output import (
    check_csv_name,
    check_outputs,
    check_plot_name,
    print_json,
    print_tables,
    tell_written,
    write_plot,
)
from .process import interruption_message
from .values import (
    list_code_files,
    load_estimands,
    load_families,
    load_methods,
    parse_parameters,
)

_DOES_NOT_CONFORM = 1
# A longer table is not printed if it is also written to a file.
_MAX_ROWS_BESIDE_FILE = 60


def run_simulate(flags: SimulateFlags) -> None:
    """Run the study in a TOML file, as `oj.run_study` does."""
    checkpoint = _choose_checkpoint(flags)
    _check_study_outputs(flags, checkpoint)
    hypotheses = _list_hypotheses(flags.alternative, flags.alpha)
    families, methods = _load_custom_families(flags.family), load_methods(flags.method)
    wants_estimates = bool(flags.estimand) or flags.performance is not None
    estimands = load_estimands(flags.estimand) if wants_estimates else None
    jobs, runs = read_study(flags.study, families, methods, estimands)
    _check_code_is_used(jobs, families, methods)
    if flags.plot is not None:
        check_panel_count(jobs)

    if checkpoint is not None:
        folder = make_printable(checkpoint)
        interruption_message.set(
            f"Interrupted. Finished chunks are in {folder}; the same command resumes."
        )
    simulation = run_jobs(
        jobs,
        runs if flags.runs is None else flags.runs,
        checkpoint=checkpoint,
        progress=sys.stderr.isatty() if flags.progress is None else flags.progress,
        workers=flags.workers,
        client=flags.scheduler,
        device=flags.device,
    )
    _show_simulation(simulation, hypotheses, flags)
    tell_written(flags.output, flags.performance, flags.plot)


def _choose_checkpoint(flags: SimulateFlags) -> Path | None:
    if flags.no_checkpoint and flags.checkpoint is not None:
        raise InputError("--checkpoint and --no-checkpoint contradict each other. Give one.")
    if flags.no_checkpoint or flags.checkpoint is not None:
        return flags.checkpoint
    # A short try gets a folder to itself, so that it does not block the full study.
    suffix = f"-{flags.runs}" if flags.runs else ""
    return flags.study.parent / f"{flags.study.stem}{suffix}.checkpoint"


def _check_study_outputs(flags: SimulateFlags, checkpoint: Path | None) -> None:
    code = list_code_files([*(flags.family or ()), *(flags.method or ()), *(flags.estimand or ())])
    outputs = {"rates": flags.output, "performance": flags.performance, "plot": flags.plot}
    inputs = [flags.study, *list_files_in_study(flags.study), *code]
    check_outputs(outputs, inputs, replace=flags.replace)
    targets = {path.resolve() for path in outputs.values() if path is not None}
    if checkpoint is not None and checkpoint.resolve() in targets:
        raise InputError("The checkpoint and an output have the same name. Give each its own.")
    check_plot_name(flags.plot)
    check_csv_name(flags.output)
    check_csv_name(flags.performance)


def _list_hypotheses(
    alternatives: list[str] | None, alphas: list[float] | None
) -> list[Hypothesis]:
    """Return each alternative at each alpha, or at its usual one."""
    for alternative in alternatives or ():
        check_choice("alternative", alternative, ALTERNATIVES)
    for alpha in alphas or ():
        if find_level(alpha) is None:
            raise InputError(
                f"Rejections are not counted at --alpha {alpha:g}. Use a multiple of 0.00001 up "
                "to 0.001, of 0.0005 up to 0.25, or of 0.01 up to 0.99."
            )
    hypotheses = []
    for alternative in alternatives or ["less", "two-sided"]:
        for alpha in alphas or [build_spec(alternative=alternative).level]:
            hypotheses.append(Hypothesis(alternative=alternative, alpha=alpha))
    return list(dict.fromkeys(hypotheses))


def _load_custom_families(texts: list[str] | None) -> list[Family]:
    if len(list_code_files(texts)) < len(texts or ()):
        raise InputError(
            "Here --family takes only FILE.py. Name built-in families in the study file, as in "
            'fit = "weibull".'
        )
    families = load_families(texts) or []
    names = [family.name for family in families]
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"Two families are called {name}. Rename one.")
    return families


def _check_code_is_used(
    jobs: Sequence[Job], families: list[Family], methods: list[UserMethod]
) -> None:
    """Otherwise the rates of a built-in family or test would be taken for those of the user's."""
    used_families = set()
    for job in jobs:
        used_families |= {family.name for family in job.families}
        if isinstance(job.scenario, Scenario):
            used_families |= {curve.family.name for curve in job.scenario.curves.values()}
    if families and not any(family.name in used_families for family in families):
        raise InputError(
            "The study uses no family from --family. Name one in the study file, as in "
            f'fit = "{families[0].name}".'
        )
    if methods and not any(is_user_defined(spec) for job in jobs for _, spec in job.procedures):
        raise InputError(
            "The study uses no method from --method. Name one in the study file, as in "
            f'procedures = ["{methods[0].name}"].'
        )


def _show_simulation(
    simulation: Simulation, hypotheses: list[Hypothesis], flags: SimulateFlags
) -> None:
    """Write the files that were asked for, and print the tables or the JSON."""
    rates = stack_rates(simulation, hypotheses)
    if flags.output is not None:
        write_table(rates, flags.output, replace=flags.replace)
    measures = None
    if simulation.has_estimates or flags.performance is not None:
        measures = simulation.performance()
    if measures is not None and flags.performance is not None:
        write_table(measures.assign(runs=simulation.runs), flags.performance, replace=flags.replace)
    if flags.plot is not None:
        alternative, alpha = hypotheses[0]
        write_plot(
            flags.plot,
            lambda figure: rate_panels(
                simulation, alpha=alpha, alternative=alternative, figure=figure
            ),
            replace=flags.replace,
        )

    has_failures = rates[list(simulation.count_columns)].to_numpy().any()
    failures = count_failures(simulation) if has_failures else []
    if flags.as_json:
        content = {"runs": simulation.runs, "rates": rates.to_dict("records"), "failures": failures}
        if measures is not None:
            content["performance"] = measures.to_dict("records")
        content["warnings"] = [note for note in simulation.notes if note.is_warning]
        print_json("rates", content)
        return
    table = tabulate_rates(simulation, hypotheses)
    if flags.output is not None and len(table.rows) > _MAX_ROWS_BESIDE_FILE:
        table = Table(table.title, (), tabulate_result(simulation).rows)
    tables = [table, tabulate_failures(failures)] if failures else [table]
    if measures is not None and (not flags.performance or len(measures) <= _MAX_ROWS_BESIDE_FILE):
        tables.append(tabulate_performance(simulation, measures))
    print_tables(tables)


def run_families(flags: FamiliesFlags) -> None:
    """List the built-in families, or show or check some."""
    if flags.at and not flags.check:
        raise InputError("--at gives the values for --check. Add --check.")
    if flags.check and not flags.names:
        raise InputError("Name what to check: oslrjax families --check FILE.py")
    if flags.formulas and not flags.names:
        raise InputError("Name what to show: oslrjax families --formulas FILE.py")
    if flags.check and flags.formulas:
        raise InputError("--formulas does not go with --check. Run them one after the other.")
    families = load_families(flags.names)
    if families is None:
        _print_catalogue(flags.as_json)
    elif flags.formulas:
        _print_formulas(families, flags.as_json)
    elif flags.check:
        _check_families(families, flags)
    elif flags.as_json:
        print_json("families", {"families": [_encode_family(family) for family in families]})
    else:
        print_tables(_tabulate_family(family) for family in families)


def _print_catalogue(as_json: bool) -> None:
    auto = [family.name for family in standard]
    if as_json:
        classic = [_encode_family(family) for family in CLASSIC.values()]
        print_json("families", {"families": classic, "names": PATTERNS, "auto": auto})
        return
    rows = [
        (name, ", ".join(CLASSIC[name].parameters) if name in CLASSIC else "") for name in PATTERNS
    ]
    notes = [
        "K is a number of knots or cuts. A and B are families, as in 'mixture_cure(weibull)'.",
        f"--family auto compares {', '.join(auto)}.",
    ]
    print_tables([Table("Built-in families", ("name", "parameters"), rows, notes)])


def _encode_family(family: Family) -> dict[str, object]:
    parameters = [
        {"name": parameter.name, "domain": parameter.domain.label, "shape": parameter.shape}
        for parameter in family.model.free
    ]
    return {"name": family.name, "parameters": parameters, "fixed": family.fixed}


def _tabulate_family(family: Family) -> Table:
    """Return its parameters, over the first paragraph of its docstring."""
    table = tabulate_result(family)
    summary = (inspect.getdoc(family.declaration.function) or "").partition("\n\n")[0]
    notes = [" ".join(summary.split())] if summary else []
    return Table(table.title, table.header, table.rows, notes)


def _print_formulas(families: list[Family], as_json: bool) -> None:
    derived = [(family.name, family.formulas()) for family in families]
    if as_json:
        encoded = [
            {"name": name, "latex": repr(formulas), "notes": formulas.notes}
            for name, formulas in derived
        ]
        print_json("formulas", {"families": encoded})
    else:
        print("\n\n".join(f"% {make_printable(name)}\n{formulas}" for name, formulas in derived))


def _check_families(families: list[Family], flags: FamiliesFlags) -> None:
    true_values = parse_parameters(flags.at) or None
    results = [check_family_conformance(family, true_values) for family in families]
    if flags.as_json:
        encoded = []
        for result in results:
            checks = [
                {"name": name, "passed": passed, "found": finding}
                for name, passed, finding in result.checks
            ]
            encoded.append({"name": result.family, "passed": result.passed, "checks": checks})
        # A check passes or fails, and never warns. The key is part of the JSON's format.
        print_json("conformance", {"families": encoded, "warnings": []})
    else:
        print_tables(tabulate_result(result) for result in results)
    if not all(result.passed for result in results):
        raise typer.Exit(_DOES_NOT_CONFORM)
