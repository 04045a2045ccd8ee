"""`hhstream features`."""

from pathlib import Path
from typing import Annotated

import typer

from hhstream.cli import console
from hhstream.cli.recordings import ReadOption, SourceArgument, open_source


def command(
    source: SourceArgument,
    stimulus: Annotated[
        str | None, typer.Option(metavar="START:STOP", help="Such as 100:600. Default: from the command or the inputs.")
    ] = None,
    names: Annotated[str | None, typer.Option("--only", metavar="A,B,...", help="The features. Default: all.")] = None,
    threshold: Annotated[str, typer.Option(metavar="V", help="The voltage that a spike crosses.")] = "-20 mV",
    start: console.FromOption = None,
    stop: console.ToOption = None,
    reading: ReadOption = None,
    csv: Annotated[Path | None, typer.Option(metavar="FEATURES.csv", help="Also write the table.")] = None,
    as_json: console.JsonOption = False,
) -> None:
    """Measure eFEL's features of each sweep of a recording, or each cell of a result."""
    from hhstream.analysis.measuring.features.table import features

    console.refuse_overwriting(csv, [source])
    with open_source(source, reading) as opened:
        table = features(opened, stimulus=stimulus, names=names, threshold=threshold, start=start, stop=stop)
    if csv:
        table.to_csv(csv)
    console.show(table, as_json=as_json)
