"""The `rtemg` command. Each module here parses and prints; heavy imports wait inside its function."""

import _thread
import gc
import io
import os
import sys
import threading
from collections.abc import Sequence
from importlib import import_module
from typing import Annotated, Any, NoReturn

import typer
from typer.core import TyperCommand, TyperGroup

from rtemg.cli.options import grouped
from rtemg.core.errors import InputError, RunError
from rtemg.core.version import __version__

__all__ = ["main"]

COMMANDS = (
    "demo", "check", "run", "info", "analyze", "review", "study", "export", "compare", "simulate", "replay",
    "devices", "init",
)  # fmt: skip
# Time for the callback that swallowed a Ctrl-C to return.
INTERRUPT_AGAIN_S = 0.02


class _Command(TyperCommand):
    def get_params(self, ctx: Any) -> list[Any]:
        return _bare_switches(super().get_params(ctx))


class _Group(TyperGroup):
    def get_params(self, ctx: Any) -> list[Any]:
        return _bare_switches(super().get_params(ctx))


def _bare_switches(parameters: list[Any]) -> list[Any]:
    """Typer's help would show `<bool>` after a flag that takes no value."""
    for parameter in parameters:
        if getattr(parameter, "is_flag", False):
            parameter.metavar = ""
    return parameters


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"rtemg {__version__}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """EMG during electrical stimulation: remove the artifacts, measure M waves and fatigue, feed them back.

    Start with `rtemg demo`. This is research software, not a medical device.
    """


def _app(arguments: Sequence[str]) -> typer.Typer:
    app = typer.Typer(
        cls=_Group,
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    app.callback()(_root)
    # A command starts sooner when the others are not loaded.
    named = [name for name in COMMANDS if name in arguments[:1]]
    for name in named or COMMANDS:
        app.command(name, cls=_Command)(grouped(getattr(import_module(f"rtemg.cli.{name}"), name)))
    return app


def _fail(error: Exception, code: int) -> NoReturn:
    print(f"rtemg: error: {error}", file=sys.stderr)
    sys.exit(code)


def _interrupt_again(error: "sys.UnraisableHookArgs") -> None:
    """Python drops a Ctrl-C that falls in a callback from C, and numba's compiler makes many of those."""
    if isinstance(error.exc_value, KeyboardInterrupt):
        threading.Timer(INTERRUPT_AGAIN_S, _thread.interrupt_main).start()
    else:
        sys.__unraisablehook__(error)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command, then exit with 0 (done), 1 (the run failed) or 2 (wrong usage or unusable input)."""
    arguments = sys.argv[1:] if arguments is None else list(arguments)
    for stream in (sys.stdout, sys.stderr):  # A Windows console may have no way to show a channel's name.
        if isinstance(stream, io.TextIOWrapper) and stream.errors in ("strict", "surrogateescape"):
            stream.reconfigure(errors="backslashreplace")
    # Nothing here gains from a pool of BLAS threads, which is slow to start and spins beside a live run.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Imports make many objects and no garbage; collecting as they come takes a tenth of the start.
    thresholds = gc.get_threshold()
    gc.set_threshold(200_000)
    hook, sys.unraisablehook = sys.unraisablehook, _interrupt_again
    try:
        _app(arguments)(args=arguments, prog_name="rtemg")
    except InputError as error:
        _fail(error, 2)
    except (RunError, OSError) as error:
        _fail(error, 1)
    finally:
        gc.set_threshold(*thresholds)
        sys.unraisablehook = hook
