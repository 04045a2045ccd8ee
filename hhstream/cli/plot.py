"""`hhstream plot`."""

from pathlib import Path
from typing import Annotated

import typer

from hhstream.cli import console
from hhstream.cli.recordings import ReadOption, SourceArgument, open_source


def command(
    result: SourceArgument,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output", "-o", metavar="FIG.png", help="A .png, .pdf or .svg. Default: the result's name, with .png."
        ),
    ] = None,
    panels: Annotated[
        list[str] | None,
        typer.Option(
            "--panels",
            "--panel",
            metavar="A,B,...",
            help="From raster, rate, voltage, isi, spectrum, recorded variables, phase:X:Y, sheet, cell and path.",
        ),
    ] = None,
    start: console.FromOption = None,
    stop: console.ToOption = None,
    by: console.ByOption = None,
    sizes: console.SizeOption = None,
    reading: ReadOption = None,
) -> None:
    """Draw a result (by default its raster, rates and traces) or a recording."""
    from hhstream.analysis.drawing.plotting import plot

    with open_source(result, reading, sizes) as opened:
        path = output or result.with_name(result.name.replace("*", "") or "recording").with_suffix(".png")
        plot(opened, path, panels=",".join(panels) if panels else None, start=start, stop=stop, by=by)
    print(f"Wrote {path}")
