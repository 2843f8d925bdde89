"""The subcommands, made from their flags. The module that runs one is imported only to run it."""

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


def _register(name: str, flags: type) -> None:
    def command(context: typer.Context, **options: Any) -> None:
        from .running import run_command

        invocation: Invocation = context.obj
        if invocation.owns_process and options["as_json"]:
            reserve_output_for_json()
        function = getattr(importlib.import_module(f"{__package__}.{name}"), name)
        run_command(function, filled(flags, options), invocation.words)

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
