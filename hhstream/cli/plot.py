"""`hhstream plot`."""

from pathlib import Path
from typing import Annotated

import typer

from hhstream.cli import console


def command(
    result: console.ResultArgument,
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
    sizes: console.SizeOption = None,
) -> None:
    """Draw a result: by default its raster, population rates and traces."""
    from hhstream.analysis.drawing.plotting import plot

    with console.open_result(result, sizes) as opened:
        path = output or result.with_suffix(".png")
        plot(opened, path, panels=",".join(panels) if panels else None, start=start, stop=stop)
    print(f"Wrote {path}")
