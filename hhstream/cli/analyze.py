"""`hhstream analyze`."""

from pathlib import Path
from typing import Annotated

import typer

from hhstream.cli import console


def command(
    result: console.ResultArgument,
    start: console.FromOption = None,
    stop: console.ToOption = None,
    csv: Annotated[Path | None, typer.Option(metavar="CELLS.csv", help="Also write each cell's measures.")] = None,
    fano_window: Annotated[
        str, typer.Option(metavar="T", help="The window in which the Fano factor counts spikes.")
    ] = "100 ms",
    correlation_bin: Annotated[
        str, typer.Option(metavar="T", help="The bin in which the correlation counts spikes.")
    ] = "5 ms",
    burst_gap: Annotated[
        str | None, typer.Option(metavar="T", help="The silence that ends a burst. Default: found from the intervals.")
    ] = None,
    by: console.ByOption = None,
    sizes: console.SizeOption = None,
    as_json: console.JsonOption = False,
) -> None:
    """Measure rates, irregularity, correlation, bursts and spike shape."""
    from hhstream.analysis.measuring.statistics import analyze

    console.refuse_overwriting(csv, [result])
    with console.open_result(result, sizes) as opened:
        analysis = analyze(
            opened,
            start=start,
            stop=stop,
            fano_window=fano_window,
            correlation_bin=correlation_bin,
            burst_gap=burst_gap,
            by=by,
        )
    if csv:
        analysis.to_csv(csv)
    console.show(analysis, as_json=as_json)
