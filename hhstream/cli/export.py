"""`hhstream export`."""

from pathlib import Path
from typing import Annotated

import typer

from hhstream.cli import console


def command(
    result: console.ResultArgument,
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="FILE", help="A .nwb or .csv file, or .yaml for the run's config.")
    ],
    connections: Annotated[bool, typer.Option("--connections", help="Write the connections instead, as CSV.")] = False,
    sizes: console.SizeOption = None,
    force: console.ForceOption = False,
) -> None:
    """Write a result as NWB or CSV, or get its config back."""
    from hhstream.analysis.export import export

    with console.open_result(result, sizes) as opened:
        written = export(opened, output, force=force, connections=connections)
        print("\n".join(f"Wrote {path}" for path in written))
