"""`hhstream import`."""

from pathlib import Path
from typing import Annotated

import typer

from hhstream.analysis.tables import printable, replacing
from hhstream.cli import console
from hhstream.errors import InputError


def command(
    model: Annotated[
        Path, typer.Argument(metavar="MODEL", help="A NeuroML 2 network or cell, or a LEMS simulation.", readable=False)
    ],
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="NETWORK.yaml", help="Default: the model's name, with .yaml."),
    ] = None,
    force: console.ForceOption = False,
    temperature: Annotated[
        float | None, typer.Option(metavar="CELSIUS", help="The temperature, in place of the model's own.")
    ] = None,
) -> None:
    """Turn a NeuroML 2 model into a network file, or a LEMS simulation into a config."""
    from hhstream.config.document import dump_yaml
    from hhstream.plugins.neuroml.simulations import import_model

    config = import_model(model, temperature)
    written = config if "run" in config else config["network"]
    path = output or Path(f"{model.name.partition('.')[0]}.yaml")
    console.refuse_overwriting(path, [model])
    if path.exists() and not force:
        raise InputError(f"{path} exists. Replace it with --force, or choose another name with -o")
    with replacing(path) as partial:
        partial.write_text(f"# Imported from {model.name!a}.\n{dump_yaml(written)}", encoding="utf-8")
    if "run" in config:
        print(printable(f"Wrote {path}. Run it with:\n\nhhstream run {path}"))
    else:
        print(printable(f"Wrote {path}. To run it, make a config with:\n\nnetwork: {path}\nrun: {{duration: 100 ms}}"))
