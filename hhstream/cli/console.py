"""What the commands share: common options, JSON and the progress bar."""

import functools
import json
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Protocol

import typer

from hhstream.analysis.tables import plain, printable
from hhstream.errors import InputError

if TYPE_CHECKING:
    from hhstream.config.loading import Config
    from hhstream.program.team import Team
    from hhstream.results.result import Result

ConfigArgument = Annotated[Path, typer.Argument(metavar="CONFIG", help="A YAML config.", readable=False)]
SetOption = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="PATH=VALUE", help="Change one value, such as run.dt=0.05. Repeatable."),
]
ResultArgument = Annotated[Path, typer.Argument(metavar="OUT.h5", help="A result, or a SONATA file.", readable=False)]
FromOption = Annotated[
    str | None, typer.Option("--from", metavar="T", help="Leave out the time before this, such as 200ms.")
]
ToOption = Annotated[str | None, typer.Option("--to", metavar="T", help="Leave out the time after this.")]
SizeOption = Annotated[
    list[str] | None,
    typer.Option("--size", metavar="[POP=]N", help="The cells in a population of another tool's file. Repeatable."),
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]
QuietOption = Annotated[bool, typer.Option("--quiet", "-q", help="Show no progress and no summary.")]
ByOption = Annotated[
    str | None, typer.Option("--by", metavar="ATTRIBUTE", help="Group a SONATA circuit's cells by a node attribute.")
]
ForceOption = Annotated[bool, typer.Option("--force", "-f", help="Replace existing output.")]

_TEAM: list["Team"] = []


class Outcome(Protocol):
    """What a command reports. Its `str` is for people, and its `to_dict` for --json."""

    def to_dict(self) -> dict[str, Any]: ...


def read_config(path: Path, settings: list[str] | None) -> "Config":
    """Load a config, and apply the texts of its --set options."""
    from hhstream.config.loading import load_config
    from hhstream.config.overrides import parse_setting

    return load_config(path, [parse_setting(setting) for setting in settings or ()])


def _read_sizes(options: list[str]) -> int | dict[str, int]:
    """Read the --size options: one plain number, or POPULATION=N for each of several."""
    sizes = {}
    for option in options:
        name, _, number = option.rpartition("=")
        if not (number.isascii() and number.strip().isdigit()) or (not name and len(options) > 1):
            raise InputError(f"--size {option}: expected POPULATION=N, such as --size cortex=1000")
        sizes[name] = int(number)
    return sizes.get("", sizes)


def open_result(path: Path, sizes: list[str] | None = None) -> "Result":
    """Open a result with the texts of its --size options, and say so if it is incomplete."""
    from hhstream.results.reader import load

    result = load(path, sizes=_read_sizes(sizes) if sizes else None)
    if not result.complete:
        tell(f"note: {path} is incomplete: its run stopped at {result.stop:g} ms")
    return result


def refuse_overwriting(output: Path | None, inputs: list[Path]) -> None:
    if output and output.resolve() in [path.resolve() for path in inputs]:
        raise InputError(f"{output} is an input of this command. Choose another name for the output")


def tell(message: str) -> None:
    """Print to stderr, which keeps stdout clean for the command's outcome."""
    print(printable(message), file=sys.stderr)


def join_team() -> "Team":
    """Join the processes that an MPI launcher started with this one, if any."""
    from hhstream.engine.mpi import launched_team

    _TEAM.append(launched_team())
    return _TEAM[0]


def report_failure(message: str, status: int) -> None:
    """Print an error. Under MPI it is printed once, and no process is left waiting."""
    if _TEAM:
        _TEAM[0].fail(message, status, tell)
    else:
        tell(message)


def print_json(data: object) -> None:
    print(json.dumps(plain(data), indent=2, default=str))


def show(outcome: Outcome, *, as_json: bool) -> None:
    if as_json:
        print_json(outcome.to_dict())
    else:
        print(outcome)


@contextmanager
def progress_bar(label: str, *, quiet: bool = False, log: bool = False) -> Iterator[Callable[..., None] | None]:
    """Yield `update(done, total, label=None)` on a terminal. Elsewhere yield None, or with `log` print each label.

    The bar also shows what is being compiled, whenever that takes over a second.
    """
    if quiet or not sys.stderr.isatty():
        tell_once = functools.cache(tell)
        if log and not quiet:
            yield lambda done, total, text=label: tell_once(text)
        else:
            yield None
        return
    from rich import progress
    from rich.console import Console

    from hhstream.backends.compile_progress import watching_the_compiler

    columns = [
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TextColumn("ETA"),
        progress.TimeRemainingColumn(),
    ]
    with progress.Progress(*columns, console=Console(stderr=True), transient=True, refresh_per_second=4) as bar:
        task = bar.add_task("preparing", total=None)

        def update(done: float, total: float, text: str = label) -> None:
            if not done:
                bar.reset(task)
            bar.update(task, completed=done, total=total, description=text)

        with watching_the_compiler(update):
            yield update
