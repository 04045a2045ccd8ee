"""What the commands share: common options, tables, JSON and the progress bar."""

import json
import math
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    from hhstream.config.loading import Config

ConfigArgument = Annotated[Path, typer.Argument(metavar="CONFIG", help="A YAML config.", readable=False)]
SetOption = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="PATH=VALUE", help="Change one value, such as run.dt=0.05. Repeatable."),
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]
QuietOption = Annotated[bool, typer.Option("--quiet", "-q", help="Show no progress and no summary.")]
ForceOption = Annotated[bool, typer.Option("--force", "-f", help="Replace existing output.")]


def read_config(path: Path, settings: list[str] | None) -> "Config":
    from hhstream.config.loading import load_config
    from hhstream.config.overrides import parse_setting

    return load_config(path, [parse_setting(setting) for setting in settings or ()])


def printable(text: str) -> str:
    """Keep control characters in users' text away from the terminal."""
    return "".join(
        letter if letter.isprintable() or letter == "\n" else repr(letter)[1:-1] for letter in text
    )


def tell(message: str) -> None:
    print(printable(message), file=sys.stderr)


def print_json(data: Any) -> None:
    """Print strict JSON, in which an undefined number is null."""

    def plain(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: plain(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [plain(item) for item in value]
        value = value.tolist() if hasattr(value, "tolist") else value
        return None if isinstance(value, float) and not math.isfinite(value) else value

    print(json.dumps(plain(data), indent=2, default=str))


def cell_text(value: Any) -> str:
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "n/a"
    if isinstance(value, float):
        return f"{value:,.0f}" if 1000 <= abs(value) < 1e9 else f"{value:.3g}"
    return f"{value:,}" if type(value) is int else printable(str(value))


def print_table(headers: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    """Print plain aligned columns, which no terminal width cuts short. Text goes left, numbers right."""
    texts = [
        [printable(header) for header in headers],
        *([cell_text(value) for value in row] for row in rows),
    ]
    widths = [max(map(len, column)) for column in zip(*texts, strict=True)]
    left = [all(isinstance(row[n], str) for row in rows) for n in range(len(headers))]
    for line in texts:
        cells = zip(line, widths, left, strict=True)
        print(
            "  ".join(
                text.ljust(width) if is_text else text.rjust(width) for text, width, is_text in cells
            ).rstrip()
        )


@contextmanager
def progress_bar(label: str, *, quiet: bool = False) -> Iterator[Callable[..., None] | None]:
    """Yield `update(done, total, label=None)` on a terminal, and None elsewhere."""
    if quiet or not sys.stderr.isatty():
        yield None
        return
    from rich import progress
    from rich.console import Console

    columns = [
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
    ]
    columns += [progress.TextColumn("ETA"), progress.TimeRemainingColumn()]
    with progress.Progress(
        *columns, console=Console(stderr=True), transient=True, refresh_per_second=4
    ) as bar:
        task = bar.add_task("preparing", total=None)
        yield lambda done, total, text=label: bar.update(task, completed=done, total=total, description=text)
