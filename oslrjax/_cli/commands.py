"""The subcommands, made from their flags. The module that runs one is imported only to run it."""

import functools
import importlib
import inspect
from typing import Annotated, Any, NamedTuple

import typer

from .._version import __version__
from .flags.analyze import AnalyzeFlags
from .flags.design import DesignFlags
from .flags.families import FamiliesFlags
from .flags.fit import FitFlags
from .flags.look import LookFlags
from .flags.published import PublishedFlags
from .flags.reading import filled
from .flags.reconstruct import ReconstructFlags
from .flags.shared import FAMILIES
from .flags.simulate import SimulateFlags
from .process import reserve_output_for_json
from .spelling import spell_flag

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    # Plain text throughout: a user's [brackets] are not markup, and rich is slow to import.
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["--help", "-h"], "max_content_width": 100},
)


class Invocation(NamedTuple):
    """How the program was started."""

    words: list[str]
    owns_process: bool


def _flags_in_messages(context: typer.Context) -> set[str]:
    """The flags that the running command's messages may name."""
    commands = context.find_root().command.commands  # type: ignore[attr-defined]

    def list_flags(name: str) -> set[str]:
        options = commands[name].params
        return {flag for option in options for flag in (*option.opts, *option.secondary_opts)}

    if context.command.name == "simulate":
        # There these two only load code. Families and methods are chosen in the study file.
        return list_flags("simulate") - {"--family", "--method"}
    # A remedy may be for the analysis that follows, as in a note on a fit.
    return list_flags(str(context.command.name)) | list_flags("analyze")


def _register(name: str, flags: type) -> None:
    def command(context: typer.Context, **options: Any) -> None:
        from .running import run_command

        invocation: Invocation = context.obj
        if invocation.owns_process and options["as_json"]:
            reserve_output_for_json()
        function = getattr(importlib.import_module(f"{__package__}.{name}"), name)
        spelling = functools.partial(spell_flag, _flags_in_messages(context))
        run_command(function, filled(flags, options), invocation.words, spelling)

    first = inspect.Parameter("context", inspect.Parameter.KEYWORD_ONLY, annotation=typer.Context)
    signature = inspect.Signature([first, *inspect.signature(flags).parameters.values()])
    command.__signature__ = signature  # type: ignore[attr-defined]
    command.__annotations__ = {p.name: p.annotation for p in signature.parameters.values()}
    listed = FAMILIES if "family" in signature.parameters or name == "families" else None
    app.command(name, help=flags.__doc__, epilog=listed)(command)


_register("analyze", AnalyzeFlags)
_register("fit", FitFlags)
_register("simulate", SimulateFlags)
_register("design", DesignFlags)
_register("look", LookFlags)
_register("published", PublishedFlags)
_register("reconstruct", ReconstructFlags)
_register("families", FamiliesFlags)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"oslrjax {__version__}")
        raise typer.Exit


@app.callback()
def _program(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """One-sample log-rank tests that allow for the error in an estimated reference curve."""
