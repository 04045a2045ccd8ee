"""The `hhstream` command. Each command imports what it needs when it runs, so that --help is quick."""

import functools
import os
import signal
import sys
import traceback
import warnings
from collections.abc import Callable
from typing import Annotated, ParamSpec

import typer

from hhstream.cli import (
    analyze,
    check,
    compare,
    console,
    example,
    export,
    features,
    fit,
    import_,
    plot,
    run,
    schema,
    selftest,
    sweep,
)
from hhstream.errors import HHStreamError, HHStreamWarning, InputError, Interrupted
from hhstream.version import __version__

_Options = ParamSpec("_Options")

app = typer.Typer(
    help="Simulate networks of Hodgkin-Huxley neurons. Start with `hhstream example`.",
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"hhstream {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    pass


def _show_warning(message: Warning | str, category: type[Warning], *where: object, **more: object) -> None:
    console.tell(f"{'note' if category is HHStreamWarning else 'warning'}: {message}")


def _terminate(number: int, frame: object) -> None:
    raise Interrupted(number, "terminated")


def _guarded(command: Callable[_Options, None]) -> Callable[_Options, None]:
    """Turn the errors that users can meet into a message and an exit status."""

    @functools.wraps(command)
    def guarded(*arguments: _Options.args, **options: _Options.kwargs) -> None:
        try:
            with warnings.catch_warnings():
                warnings.showwarning = _show_warning
                command(*arguments, **options)
            sys.stdout.flush()
            return
        except HHStreamError as error:
            message = f"error: {error}"
            status = 2 if isinstance(error, InputError) else 1
        except KeyboardInterrupt as stop:
            message = str(stop) or "interrupted"
            status = 128 + getattr(stop, "signal_number", signal.SIGINT)
        except MemoryError:
            message = "error: out of memory. `hhstream check` estimates what a config needs"
            status = 1
        except BrokenPipeError:  # as in `hhstream check ... | head`
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            raise typer.Exit(141) from None
        except OSError as error:
            message = f"error: {error.filename or 'a file'}: {error.strerror or error}"
            status = 1
        except Exception:  # a fault of ours, so show where; but other processes must not be left waiting
            message = traceback.format_exc()
            status = 1
        console.report_failure(message, status)
        raise typer.Exit(status)

    return guarded


for _module in (run, check, example, compare, analyze, features, plot, sweep, fit, export, import_, schema, selftest):
    _name = _module.__name__.rpartition(".")[2].rstrip("_")
    _summary = (_module.command.__doc__ or "").partition("\n")[0]
    app.command(_name, short_help=_summary)(_guarded(_module.command))  # left to itself, click cuts a summary short


def main() -> None:
    """Run the command line, with the signals and settings that only a process of our own may change."""
    signal.signal(signal.SIGTERM, _terminate)
    if hasattr(signal, "SIGUSR1"):  # it asks a run for a checkpoint, and must not kill one that is still starting
        signal.signal(signal.SIGUSR1, signal.SIG_IGN)
    # Idle BLAS threads would spin on the cores that the simulation needs.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="replace")
    app(prog_name="hhstream")
