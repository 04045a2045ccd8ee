"""The config files of a simulation and of its circuit, joined into one, with their manifests' variables filled in."""

import os
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

from hhstream.config.document import Document
from hhstream.config.places import KeyPath, Place
from hhstream.errors import shorten
from hhstream.formats.sonata.json_files import Entries, existing_file, read_json

_VARIABLE = re.compile(r"\$\{(\w+)\}|\$(\w+)")
_FURTHER_FILES = ("simulation", "network")
_LONGEST_VALUE = 10_000  # characters. It stops variables that double at each level


class _Manifest:
    def __init__(self, written: Entries, path: Path) -> None:
        self.written = written
        self.keys = {key.strip("${}"): key for key in written.data}
        self.values = {"configdir": str(path.parent.resolve()), "configfname": path.name, "workingdir": str(Path.cwd())}

    def _value(self, name: str, waiting: tuple[str, ...]) -> str | None:
        if name in self.keys and name not in self.values:
            place = self.written.place / self.keys[name]
            written = self.written.data[self.keys[name]]
            if name in waiting or len(waiting) > 40:
                raise place.error("this variable is defined by way of itself")
            if isinstance(written, dict | list):
                raise place.error(f"expected a path, but got {shorten(written)}")
            self.values[name] = self._filled(str(written), (*waiting, name))
            if len(self.values[name]) > _LONGEST_VALUE:
                raise place.error("this is too long for a path")
        return self.values.get(name)

    def _filled(self, text: str, waiting: tuple[str, ...] = ()) -> str:
        """An unknown variable stays, and is reported if the path is used."""

        def replacement(match: re.Match[str]) -> str:
            value = self._value(match[1] or match[2], waiting)
            return match[0] if value is None else value

        return _VARIABLE.sub(replacement, text)

    def applied_to(self, data: Any) -> Any:
        if isinstance(data, dict):
            return {key: self.applied_to(value) for key, value in data.items()}
        if isinstance(data, list):
            return [self.applied_to(item) for item in data]
        return self._filled(data) if isinstance(data, str) else data


def _add_what_is_missing(whole: Document, own: dict[str, Any], other: Document, path: KeyPath = ()) -> None:
    """Give `own`, the object at `path`, the keys that it has only in `other`. They keep their origins."""
    theirs = other.data
    for step in path:
        theirs = theirs[step]
    for key, value in theirs.items():
        inner = (*path, key)
        if key not in own:
            own[key] = value
            whole.origins |= {known: at for known, at in other.origins.items() if known[: len(inner)] == inner}
            whole.origins[inner] = Place(other.origins, inner).origin
        elif isinstance(own[key], dict) and isinstance(value, dict):
            _add_what_is_missing(whole, own[key], other, inner)


def _with_further_files(path: Path, seen: set[Path]) -> Document:
    seen.add(path.resolve())
    document = read_json(path)
    manifest = _Manifest(Entries(document.data, document.root).section("manifest"), path)
    document.data = manifest.applied_to(document.data)
    top = Entries(document.data, document.root)
    for key in filter(top.has, _FURTHER_FILES):
        further = existing_file(top.text(key), top.place / key)
        if further.resolve() not in seen:
            _add_what_is_missing(document, document.data, _with_further_files(further, seen))
    return document


def read_config(path: Path) -> Entries:
    """Return the keys of a config and of the files that it names as its `network` and its `simulation`."""
    document = _with_further_files(path, set())
    config = Entries(document.data, document.root)
    config.accept("manifest", *_FURTHER_FILES)
    return config


class Components:
    """The folders that hold a circuit's models."""

    FOLDERS = (
        "morphologies_dir",
        "synaptic_models_dir",
        "mechanisms_dir",
        "biophysical_neuron_models_dir",
        "point_neuron_models_dir",
        "templates_dir",
    )

    def __init__(self, written: Entries) -> None:
        self.written = written
        written.accept(*self.FOLDERS)
        written.warn_of_the_rest()

    def folder(self, key: str) -> Path | None:
        if not self.written.has(key):
            return None
        return Path(os.path.realpath((self.written.place / key).origin.folder / self.written.text(key)))

    def file(self, key: str, name: str, named_at: Place, suffix: str = "") -> Path:
        """Return a file of the folder `key`. Its name may lack its `suffix`."""
        folder = self.folder(key)
        if folder is None and not Path(name).is_absolute():
            raise named_at.error(f"to find {shorten(name)}, the config needs '{key}' under 'components'")
        for candidate in (name, name + suffix):
            with suppress(OSError):
                if (path := Path(folder or "", candidate)).is_file():
                    return path
        raise named_at.error(f"no such file: {Path(folder or '', name)}. Check '{key}' under 'components'")
