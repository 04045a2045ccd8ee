"""Changing one value of a config by its dotted path, as `--set run.dt=0.05` does."""

import re
from pathlib import Path
from typing import Any

from hhstream.config.document import Document, parse_yaml
from hhstream.config.fields import VALUE_FORMS
from hhstream.config.places import KeyPath, Origin
from hhstream.errors import InputError, suggest

_NETWORK_KEYS = ("populations", "cells", "synapses", "projections", "inputs", "parameters", "functions")


def parse_setting(text: str, option: str = "--set") -> tuple[str, Document]:
    """Split PATH=VALUE, reading the value as YAML."""
    path, equals, value = text.partition("=")
    if not equals or not path.strip():
        raise InputError(f"{option} {text}: expected PATH=VALUE, such as {option} run.dt=0.05")
    return path.strip(), parse_yaml(value, Origin(f"{option} {text}", Path()), numbered=False)


def _key_length(parent: dict[str, object], parts: list[str], path: KeyPath) -> int:
    """Return how many of `parts` make up the next key. Keys such as `leak.reversal` hold dots."""
    for length in range(len(parts), 0, -1):
        if ".".join(parts[:length]) in parent:
            return length
    by_cell = len(path) == 4 and path[1] == "populations" and path[3] in ("parameters", "initial")
    in_a_reset = path[3:] == ("spike", "reset")
    in_a_region = len(path) == 5 and path[3] == "regions"
    if by_cell or in_a_reset or in_a_region:  # a new key there runs up to the form of its value, such as `normal`
        return next((n for n in range(1, len(parts)) if parts[n] in VALUE_FORMS), len(parts))
    return 1


def apply_setting(document: Document, dotted: str, value: Document) -> None:
    """Put `value` at the dotted path, making the mappings on the way that are missing."""
    origin = value.origins[()]
    parts = re.sub(r"\[([0-9]+)\]", r".\1", dotted).split(".")
    if parts[0] in _NETWORK_KEYS:
        parts.insert(0, "network")
    parent: Any = document.data
    path: KeyPath = ()
    while True:
        key: str | int
        here = ".".join(map(str, path))
        if isinstance(parent, list):
            if not re.fullmatch("[0-9]{1,9}", parts[0]) or int(parts[0]) >= len(parent):
                raise InputError(
                    f"{origin}: {here} is a list of {len(parent)}, so '{parts[0]}' must be an index, from 0"
                )
            key, parts = int(parts[0]), parts[1:]
        elif isinstance(parent, dict):
            length = _key_length(parent, parts, path)
            key, parts = ".".join(parts[:length]), parts[length:]
            if parts and key not in parent and len(path) == 2 and path[1] in _NETWORK_KEYS[:3]:
                raise InputError(f"{origin}: {here} has no '{key}'. {suggest(key, parent)}")
            if path == ("network", "parameters") and key not in parent:
                raise InputError(f"{origin}: the config has no parameter '{key}'. {suggest(key, parent)}")
            if parts and parent.get(key) is None:
                document.graft((*path, key), Document({}, {(): origin}))
        else:
            raise InputError(f"{origin}: {here} is a single value, with no '{parts[0]}' in it. Set it whole")
        path = (*path, key)
        if not parts:
            document.graft(path, value)
            return
        parent = parent[key]
