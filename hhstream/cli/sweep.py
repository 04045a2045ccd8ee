"""`hhstream sweep`."""

from pathlib import Path
from typing import Annotated

import typer

from hhstream.cli import console
from hhstream.errors import InputError, SimulationError


def command(
    config: console.ConfigArgument,
    vary: Annotated[
        list[str],
        typer.Option(metavar="PATH=A,B,C", help="Values to try, or FIRST:LAST[:STEP] with both ends. Repeatable."),
    ],
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="DIR", help="Default: the config's name, with _sweep.")
    ] = None,
    settings: console.SetOption = None,
    jobs: Annotated[
        int | None, typer.Option("--jobs", "-j", min=1, help="Runs at a time. Default: one for each core.")
    ] = None,
    start: console.FromOption = None,
    stop: console.ToOption = None,
    quiet: console.QuietOption = False,
    as_json: console.JsonOption = False,
) -> None:
    """Run every combination of some values, and tabulate the statistics."""
    from hhstream.analysis import sweep, sweep_report
    from hhstream.results.result import time_in_ms

    loaded, folder = console.read_config(config, settings), output or Path(f"{config.stem}_sweep")
    window = {key: time_in_ms(time, key) for key, time in [("start", start), ("stop", stop)] if time}
    runs = sweep.plan_runs(loaded, vary, folder, one_thread=jobs != 1)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {folder}: {error.strerror}") from None
    with console.progress_bar("sweeping", quiet=quiet or as_json) as progress:
        sweep.execute(runs, jobs, window, progress)
    sweep_report.write_table(runs, folder / "sweep.csv")
    sweep_report.draw(runs, folder / "sweep.png")
    if as_json:
        keys = ("values", "status", "message", "path", "populations")
        console.print_json({"runs": [{key: getattr(run, key) for key in keys} for run in runs]})
    elif not quiet:
        print(f"{sweep_report.table(runs)}\nWrote {folder / 'sweep.csv'} and {folder / 'sweep.png'}")
    for run in runs:
        if run.message:
            console.tell(f"{', '.join(f'{key}={value}' for key, value in run.values.items())}: {run.message}")
    if failed := sum(run.status == "failed" for run in runs):
        raise SimulationError(f"{failed} of {len(runs)} runs failed. The same command tries those again")
