"""`hhstream compare`."""

from pathlib import Path
from typing import Annotated

import typer

from hhstream.cli import console
from hhstream.errors import InputError, SimulationError


def command(
    source: Annotated[
        Path, typer.Argument(metavar="CONFIG|A.h5", help="A config, or the reference result.", readable=False)
    ],
    other: Annotated[
        Path | None, typer.Argument(metavar="[B.h5]", help="The result to compare with A.h5.", readable=False)
    ] = None,
    dt: Annotated[
        list[str] | None, typer.Option(metavar="A,B,...", help="Steps to try. Default: four around the config's.")
    ] = None,
    method: Annotated[
        list[str] | None, typer.Option(metavar="A,B,...", help="Methods to try, or 'refined'. Default: the config's.")
    ] = None,
    tolerance: Annotated[
        str | None, typer.Option(help="Find the cheapest run with this mean error: '0.1 ms', or '1%' for traces.")
    ] = None,
    duration: Annotated[
        str | None, typer.Option(help="How much of the run to compare. Default: all, unless it is large.")
    ] = None,
    reference_dt: Annotated[str | None, typer.Option(help="The step of the RK4 reference.")] = None,
    plot: Annotated[Path | None, typer.Option(metavar="FIG.png", help="Also draw the comparison.")] = None,
    settings: console.SetOption = None,
    quiet: Annotated[bool, typer.Option("--quiet", "-q", help="Show no progress.")] = False,
    as_json: console.JsonOption = False,
) -> None:
    """Compare spike timing with RK4, or between two results."""
    from hhstream.analysis.comparing.compare import compare, compare_config

    if plot:
        from hhstream.analysis.drawing.style import check_figure_path

        check_figure_path(plot)
    steps = ",".join(dt) if dt else None
    methods = ",".join(method) if method else None
    if other:
        # The options are passed on only to be refused by name.
        comparison = compare(
            source,
            other,
            dt=steps,
            method=methods,
            tolerance=tolerance,
            duration=duration,
            reference_dt=reference_dt,
            overrides=dict.fromkeys(settings) if settings else None,
        )
    elif source.suffix.lower() in (".h5", ".hdf5"):
        raise InputError(
            f"{source} is a result. Give a second result to compare with it, or a config to compare with RK4"
        )
    else:
        with console.progress_bar("comparing", quiet=quiet or as_json, log=True) as progress:
            comparison = compare_config(
                console.read_config(source, settings),
                dt=steps,
                method=methods,
                tolerance=tolerance,
                duration=duration,
                reference_dt=reference_dt,
                progress=progress,
            )
    console.show(comparison, as_json=as_json)
    if plot:
        comparison.plot(plot)
        console.tell(f"Wrote {plot}")
    if tolerance and not comparison.recommendation:
        raise SimulationError("found no method and step that meet the tolerance")
