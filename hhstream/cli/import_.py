"""`hhstream import`."""

import os
import sys
from contextlib import suppress
from functools import reduce
from operator import getitem
from pathlib import Path
from typing import Annotated, Any

import typer

from hhstream.analysis.tables import printable, replacing
from hhstream.cli import console
from hhstream.errors import InputError


def _circuit(model: Path, folder: Path) -> dict[str, Any]:
    """Return a SONATA simulation as a config for `folder`, which names the circuit's files from there."""
    from hhstream.config.loading import load_config
    from hhstream.network.build import build_network

    config = load_config(model)
    build_network(config)
    written: dict[str, Any] = config.written.data
    for keys, file in config.files().items():
        holder = reduce(getitem, keys[:-1], config.written.data)
        with suppress(ValueError):  # on Windows, if the file is on another drive
            holder[keys[-1]] = Path(os.path.relpath(file.resolve(), folder.resolve())).as_posix()
    return written


def _imported(model: Path, temperature: float | None) -> dict[str, Any]:
    """Return the model as a config, through the importer that its file's ending calls for."""
    from hhstream.plugins.neuroml import import_model
    from hhstream.plugins.trial_build import check_imported

    if model.suffix.lower() not in (".mod", ".hoc", ".oc", ".py"):
        return import_model(model, temperature)
    from hhstream.formats.nmodl.standalone import import_mechanism
    from hhstream.plugins.neuron.importing import import_script

    if model.suffix.lower() == ".mod":
        return check_imported(import_mechanism(model, temperature), model)
    print(printable(f"Importing a script runs it, so {model} is run now."), file=sys.stderr)
    return check_imported(import_script(model, temperature), model)


def command(
    model: Annotated[
        Path,
        typer.Argument(
            metavar="MODEL",
            help="NeuroML, LEMS, a SONATA config, a mod file, or a NEURON script (.hoc or .py), which is then run.",
            readable=False,
        ),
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
    """Turn a NeuroML, SONATA or NEURON model into YAML."""
    from hhstream.config.document import dump_yaml
    from hhstream.config.sonata_schema import is_sonata_config

    path = output or Path(f"{model.name.partition('.')[0]}.yaml")
    if not is_sonata_config(model):
        config = _imported(model, temperature)
    elif temperature is None:
        config = _circuit(model, path.parent)
    else:
        raise InputError(f"--temperature: a SONATA simulation has its own. Change conditions.celsius in {model}")
    written = config if "run" in config else config["network"]
    console.refuse_overwriting(path, [model])
    if path.exists() and not force:
        raise InputError(f"{path} exists. Replace it with --force, or choose another name with -o")
    with replacing(path) as partial:
        partial.write_text(f"# Imported from {model.name!a}.\n{dump_yaml(written)}", encoding="utf-8")
    if "run" in config:
        print(printable(f"Wrote {path}. Run it with:\n\nhhstream run {path}"))
    else:
        print(printable(f"Wrote {path}. To run it, make a config with:\n\nnetwork: {path}\nrun: {{duration: 100 ms}}"))
