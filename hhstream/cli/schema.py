"""`hhstream schema`."""

from typing import Annotated

import typer

from hhstream.cli import console


def command(
    network: Annotated[bool, typer.Option("--network", help="For network files instead of configs.")] = False,
) -> None:
    """Print the JSON Schema of a config, for editors."""
    from hhstream.config.json_schema import json_schema

    console.print_json(json_schema(network=network))
