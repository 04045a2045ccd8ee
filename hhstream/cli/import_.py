"""`hhstream import`."""

from pathlib import Path
from typing import Annotated

import typer

from hhstream.analysis.tables import printable, replacing
from hhstream.cli import console
from hhstream.errors import InputError


def command(
    model: Annotated[Path, typer.Argument(metavar="MODEL.nml", help="A NeuroML 2 network or cell.", readable=False)],
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="NETWORK.yaml", help="Default: the model's name, with .yaml."),
    ] = None,
    force: console.ForceOption = False,
) -> None:
    """Turn a NeuroML 2 model into a network file."""
    from hhstream.config.document import dump_yaml
    from hhstream.plugins.neuroml import import_network

    network = import_network(model)
    path = output or Path(f"{model.name.partition('.')[0]}.yaml")
    console.refuse_overwriting(path, [model])
    if path.exists() and not force:
        raise InputError(f"{path} exists. Replace it with --force, or choose another name with -o")
    with replacing(path) as partial:
        partial.write_text(f"# Imported from {model.name!a}.\n{dump_yaml(network)}", encoding="utf-8")
    print(printable(f"Wrote {path}. To run it, make a config with:\n\nnetwork: {path}\nrun: {{duration: 100 ms}}"))
