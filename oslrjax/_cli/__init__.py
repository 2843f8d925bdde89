"""The `oslrjax` command. Each subcommand is a class in `flags` and a module that runs it."""

import sys
from collections.abc import Sequence

from .process import own_the_process


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command line. It always ends by raising `SystemExit`.

    Without `arguments` it is the program, and the process is its own. With them it is a guest in
    another program, and leaves the signals and streams as they are.
    """
    if arguments is None:
        own_the_process()
    # Imported only now, so that Ctrl-C is already handled while they load.
    from .commands import Invocation, app

    words = list(sys.argv[1:] if arguments is None else arguments)
    app(arguments, prog_name="oslrjax", obj=Invocation(words, owns_process=arguments is None))


def __getattr__(name: str) -> object:
    """`app`, the Typer application, loads on first use."""
    if name != "app":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from .commands import app

    return app
