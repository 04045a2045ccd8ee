"""`hhstream run`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, TypedDict

import typer

from hhstream.analysis.tables import cell_text, format_table
from hhstream.cli import console

if TYPE_CHECKING:
    from hhstream.engine.runner import Report


class _Firing(TypedDict):
    size: int
    spikes: int
    rate_hz: float | None


class _Summary(TypedDict):
    """What --json prints."""

    output: str
    start_ms: float
    stop_ms: float
    populations: dict[str, _Firing]
    hardware: str
    threads: int
    setup_seconds: float
    seconds: float
    ns_per_cell_step: float | None


def _summary(report: "Report") -> _Summary:
    seconds = (report.stop - report.start) / 1000
    populations = {}
    for name, count in report.spikes.items():
        cell_seconds = report.sizes[name] * seconds
        rate = count / cell_seconds if cell_seconds else None
        populations[name] = _Firing(size=report.sizes[name], spikes=count, rate_hz=rate)
    cell_steps = report.cells * report.steps
    return {
        "output": str(report.path),
        "start_ms": report.start,
        "stop_ms": report.stop,
        "populations": populations,
        "hardware": report.hardware,
        "threads": report.threads,
        "setup_seconds": report.setup_seconds,
        "seconds": report.loop_seconds,
        "ns_per_cell_step": 1e9 * report.loop_seconds / cell_steps if cell_steps else None,
    }


def _print_summary(summary: _Summary) -> None:
    rows = [[name, *values.values()] for name, values in summary["populations"].items()]
    if summary["ns_per_cell_step"] is None:
        print(f"Nothing to simulate: {summary['output']} reaches {summary['stop_ms']:g} ms")
        return
    if rows:
        print(format_table(["population", "cells", "spikes", "rate (Hz)"], rows))
    resumed = f" from {summary['start_ms']:g} to" if summary["start_ms"] else ""
    speed = (summary["stop_ms"] - summary["start_ms"]) / 1000 / summary["seconds"]
    print(
        f"Simulated{resumed} {summary['stop_ms']:g} ms in {summary['seconds']:.2f} s, "
        f"after {summary['setup_seconds']:.2f} s of setup: "
        f"{speed:.3g}x real time, {cell_text(summary['ns_per_cell_step'])} ns a cell-step on {summary['hardware']}"
    )
    print(f"Wrote {summary['output']}")


def command(
    config: console.ConfigArgument,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="OUT.h5", help="Default: the config's name, with .h5.", readable=False),
    ] = None,
    settings: console.SetOption = None,
    resume: Annotated[
        bool, typer.Option("--resume", help="Continue from the output's last checkpoint, if any.")
    ] = False,
    force: console.ForceOption = False,
    plot: Annotated[bool, typer.Option("--plot", help="Also draw an overview, as a .png beside the output.")] = False,
    no_mpi: Annotated[bool, typer.Option("--no-mpi", help="Run alone, even under mpiexec or srun.")] = False,
    quiet: console.QuietOption = False,
    as_json: console.JsonOption = False,
) -> None:
    """Simulate a config, and write its spikes and traces to an HDF5 file."""
    from hhstream.engine.runner import run_to_file
    from hhstream.program.team import Team

    team = Team() if no_mpi else console.join_team()
    loaded = console.read_config(config, settings)
    path = output or Path(config.name).with_suffix(".h5")
    console.refuse_overwriting(path, [config, loaded.network_file, *loaded.files().values()])
    with console.progress_bar("simulating", quiet=quiet or as_json or not team.leads) as progress:
        report = run_to_file(loaded, path, force=force, resume=resume, progress=progress, team=team)
    if not team.leads:
        return
    if as_json:
        console.print_json(_summary(report))
    elif not quiet:
        _print_summary(_summary(report))
    if plot:
        from hhstream.analysis.drawing import plotting

        plotting.plot(path, path.with_suffix(".png"))
        if not (quiet or as_json):
            print(f"Wrote {path.with_suffix('.png')}")
