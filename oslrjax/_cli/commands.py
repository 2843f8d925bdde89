"""The subcommands, made from their flags, and how a message spells an option as one of those."""

import functools
import importlib
import inspect
import shlex
from collections.abc import Collection
from typing import Annotated, NamedTuple

import typer

from .._version import __version__
from .flags.analysis import AnalyzeFlags, FitFlags, PublishedFlags, ReconstructFlags
from .flags.design import DesignFlags, LookFlags
from .flags.research import FamiliesFlags, SimulateFlags
from .flags.shared import FAMILIES_HELP, Flags, fill_flags, list_parameters
from .process import reserve_output_for_json

# For each command, its flags and the module that has `run_<command>`. That module loads JAX, so
# it is imported only to run the command.
_COMMANDS: dict[str, tuple[type[Flags], str]] = {
    "analyze": (AnalyzeFlags, "analysis"),
    "fit": (FitFlags, "analysis"),
    "simulate": (SimulateFlags, "research"),
    "design": (DesignFlags, "design"),
    "look": (LookFlags, "look"),
    "published": (PublishedFlags, "analysis"),
    "reconstruct": (ReconstructFlags, "analysis"),
    "families": (FamiliesFlags, "research"),
}
# The library's arguments whose flag has another name, where no flag has theirs.
_RENAMED_OPTIONS = {
    "client": "--scheduler",
    "competing": "--competing-value",
    "families": "--family",
    "means": "--mean",
    "milestones": "--milestone",
    "params": "--at",
    "periods": "--period",
    "procedures": "--procedure",
    "subgroups": "--subgroup",
    "target": "--power",
    "weights": "--weighting",
}
_NEGATED_OPTIONS = {"binding": "--non-binding"}

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    # Plain text throughout: a user's [brackets] are not markup, and rich is slow to import.
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["--help", "-h"], "max_content_width": 100},
)


class Invocation(NamedTuple):
    """How the command line was started: the words typed, and whether it is the whole program."""

    words: list[str]
    is_program: bool


def spell_flag(flags: Collection[str], name: str, value: object) -> str | None:
    """Spell a library's option as one of `flags`, as in `--method cox`; None if it is none."""
    dashed = name.replace("_", "-")
    if value is False:
        candidates = [f"--no-{dashed}", _NEGATED_OPTIONS.get(name)]
    else:
        candidates = [f"--{dashed}", _RENAMED_OPTIONS.get(name)]
    flag = next((flag for flag in candidates if flag in flags), None)
    if flag is None or value is None or isinstance(value, bool):
        return flag
    return f"{flag} {shlex.quote(str(value))}"


def _list_flags_for_messages(context: typer.Context, running: str) -> set[str]:
    """Return the flags that the running command's messages may name."""
    commands = context.find_root().command.commands  # type: ignore[attr-defined]

    def list_flags(name: str) -> set[str]:
        options = commands[name].params
        return {flag for option in options for flag in (*option.opts, *option.secondary_opts)}

    if running == "simulate":
        # There these two only load code. Families and methods are chosen in the study file.
        return list_flags(running) - {"--family", "--method"}
    # A remedy may be for the analysis that follows, as in a note on a fit.
    return list_flags(running) | list_flags("analyze")


def _register(name: str) -> None:
    flags_class, module_name = _COMMANDS[name]

    def command(context: typer.Context, **parsed: object) -> None:
        from .running import run_command

        invocation: Invocation = context.obj
        if invocation.is_program and parsed["as_json"]:
            reserve_output_for_json()
        module = importlib.import_module(f".{module_name}", __package__)
        run_command(
            getattr(module, f"run_{name}"),
            fill_flags(flags_class, parsed),
            words=invocation.words,
            spelling=functools.partial(spell_flag, _list_flags_for_messages(context, name)),
        )

    # Typer reads a command's flags from its signature and its annotations.
    context = inspect.Parameter("context", inspect.Parameter.KEYWORD_ONLY, annotation=typer.Context)
    parameters = [context, *list_parameters(flags_class)]
    command.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    command.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    takes_families = name == "families" or "family" in command.__annotations__
    epilog = FAMILIES_HELP if takes_families else None
    app.command(name, help=flags_class.__doc__, epilog=epilog)(command)


for _name in _COMMANDS:
    _register(_name)


def _print_version(is_asked: bool) -> None:
    if is_asked:
        print(f"oslrjax {__version__}")
        raise typer.Exit


@app.callback()
def _program(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """One-sample log-rank tests that allow for the error in an estimated reference curve.

    Ctrl-C ends a command at once, with status 130, and leaves no partial file.
    """
