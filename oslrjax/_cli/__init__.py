"""The `oslrjax` command. Each subcommand is a class in `flags` and a module that runs it."""

import atexit
import gc
import importlib
import inspect
import sys
from collections.abc import Sequence
from typing import Annotated, Any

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

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    # Plain text throughout: a user's [brackets] are not markup, and rich is slow to import.
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["--help", "-h"], "max_content_width": 100},
)


_typed: list[str] = []


def _register(name: str, flags: type) -> None:
    def command(**options: Any) -> None:
        from .running import run_command

        function = getattr(importlib.import_module(f"{__name__}.{name}"), name)
        run_command(function, filled(flags, options), _typed)

    command.__signature__ = signature = inspect.signature(flags)  # type: ignore[attr-defined]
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


def _collect_garbage_rarely() -> None:
    """Importing and tracing make many objects that stay; searching them slows a short run."""
    gc.set_threshold(2_000_000, 20, 20)
    atexit.register(gc.freeze)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command line. It always ends by raising `SystemExit`."""
    if arguments is None:  # the process is ours
        _collect_garbage_rarely()
    _typed[:] = sys.argv[1:] if arguments is None else arguments
    app(arguments, prog_name="oslrjax")
