"""From a file or a dict, with overrides, to a validated config."""

import operator
import os
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import reduce
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from hhstream.config import schema
from hhstream.config.arithmetic import with_parameters
from hhstream.config.document import Document, copied, from_python, read_yaml
from hhstream.config.extending import extend_cells
from hhstream.config.fields import AnyValue, ChosenCells, read_selection, read_value
from hhstream.config.morphology_schema import Cylinder
from hhstream.config.overrides import apply_setting
from hhstream.config.parameters import move_parameters_into_network, parameter_values
from hhstream.config.places import KeyPath, Place, Problems
from hhstream.config.sonata_schema import is_sonata_config
from hhstream.errors import InputError, shorten, suggest

Model = TypeVar("Model", bound=BaseModel)
_Read = TypeVar("_Read")
_EXPECTED = {"dict": "a mapping (key: value)", "model": "a mapping (key: value)", "list": "a list"}
_EXPECTED |= {"bool": "true or false", "string": "text"}


@dataclass(frozen=True)
class Config:
    """A validated config, with the document that it was read from."""

    network: schema.Network
    run: schema.Run
    record: schema.Record
    document: Document
    written: Document  # the same, before cells were extended: an override of a cell has to reach those that extend it

    @property
    def place(self) -> Place:
        return self.document.root

    @property
    def network_file(self) -> Path:
        return Path((self.place / "network").origin.label)

    def files(self) -> dict[KeyPath, Path]:
        """Return the data files that the network names, by the key that names each."""
        paths: dict[KeyPath, Path] = {}

        def search(value: object, place: Place) -> None:
            for key, item in entries_of(value):
                if (
                    isinstance(value, BaseModel)
                    and key in ("file", "samples", "matrix", "types")
                    and isinstance(item, str)
                ):
                    paths[(place / key).path] = (place / key).file(item)
                elif isinstance(value, schema.Population) and key == "morphologies":
                    for index, name in enumerate(value.morphologies or ()):
                        paths[(place / key / index).path] = (place / key / index).file(name)
                elif isinstance(item, BaseModel | dict | list) and not isinstance(item, Cylinder):
                    search(item, place / key)

        search(self.network, self.place / "network")
        return paths

    def resolved(self) -> dict[str, Any]:
        """Return the config as plain data that stands alone: run settings filled in, paths absolute."""
        data = copied(self.document.data)
        for path, file in self.files().items():
            reduce(operator.getitem, path[:-1], data)[path[-1]] = str(file.resolve())
        times = ("duration", "dt", "checkpoint_every")
        data["run"] = {key: f"{value!r} ms" if key in times else value for key, value in self.run if value is not None}
        if self.run.refine:
            data["run"]["refine"] = {"tolerance": f"{self.run.refine.tolerance!r} mV"}
        return data


def entries_of(value: object) -> list[tuple[str | int, object]]:
    """Return the keys and values one level down in validated settings."""
    if isinstance(value, BaseModel | dict):
        return list(dict(value).items())
    return list(enumerate(value)) if isinstance(value, list) else []


ConfigLike = str | os.PathLike[str] | Mapping[str, Any] | Config | Document


def _explain(error: ErrorDetails) -> str:
    """Put one of pydantic's errors into words, with the likely fix."""
    kind = error["type"]
    value = error["input"]
    if kind == "extra_forbidden":
        return f"unknown key. {suggest(error['loc'][-1], value.choices)}"
    if kind == "missing":
        return "this key is required. Add it"
    if kind == "value_error":
        return str(error["ctx"]["error"])
    if kind == "literal_error":
        choices = re.findall("'(.*?)'", error["ctx"]["expected"])
        return f"{shorten(value)} is not valid here. {suggest(value, choices)}"
    expected = _EXPECTED.get(kind.split("_")[0])
    got = "nothing" if value is None else shorten(value)
    return f"expected {expected}, but got {got}" if expected else error["msg"]


def validate(model: type[Model], document: Document) -> Model:
    """Check a document against a schema, and report all its faults together."""
    return _validated(model.model_validate, document)


def validate_value(document: Document) -> AnyValue:
    """Check one value that may differ by cell."""
    with document.root.blame():
        return _validated(read_value, document)


def validate_selection(written: object, place: Place) -> ChosenCells:
    """Check a choice of cells: indices, a slice as text, or a mask."""
    with place.blame():
        return _validated(read_selection, Document(written, place.origins))


def _validated(read: Callable[[object], _Read], document: Document) -> _Read:
    """Return what `read` makes of a document, or report all its faults, each at its file and line."""
    try:
        return read(document.data)
    except ValidationError as failure:
        errors = failure.errors()
    misspelt = {error["loc"][:-1] for error in errors if error["type"] == "extra_forbidden"}
    problems = Problems()
    for error in errors:
        if error["type"] != "missing" or error["loc"][:-1] not in misspelt:
            place = Place(document.origins, tuple(key for key in error["loc"] if key != "[key]"))
            problems.messages.append(f"{place}: {_explain(error)}")
    problems.report()
    raise AssertionError("a failed validation has at least one error")


def _complete(document: Document) -> None:
    """Read the network's file, and gather the parameters there."""
    name = document.data.get("network")
    if isinstance(name, str):
        document.graft(("network",), read_yaml((document.root / "network").file(name)))
    move_parameters_into_network(document)


def _read(source: ConfigLike) -> Document:
    """Return a document that may be changed without touching `source`."""
    if isinstance(source, Config | Document):
        document = source.written if isinstance(source, Config) else source
        return Document(copied(document.data), dict(document.origins))
    if isinstance(source, Mapping):
        return from_python(source, "config")
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"expected a config's path or a dict, but got {shorten(source)}")
    if is_sonata_config(Path(source)):
        from hhstream.formats.sonata.circuits import read_circuit

        return read_circuit(Path(source))
    return read_yaml(Path(source))


def load_config(
    source: ConfigLike, overrides: Mapping[str, Any] | Iterable[tuple[str, Document]] | None = None
) -> Config:
    """Read and validate a config. `overrides` maps dotted paths to the values that replace them."""
    if isinstance(source, Config) and not overrides:
        return source
    document = _read(source)
    if not isinstance(document.data, dict):
        raise document.root.error("a config is a mapping with the keys network, run and record")
    if "populations" in document.data and "network" not in document.data:
        raise document.root.error(
            "this is a network, not a config. A config names it under 'network:' and adds 'run: {duration: 100 ms}'"
        )
    if isinstance(overrides, Mapping):
        overrides = [(path, from_python(value, f"override of {path}")) for path, value in overrides.items()]
    for path, value in overrides or ():
        if path != "network":
            _complete(document)
        apply_setting(document, path, Document(copied(value.data), value.origins))
    _complete(document)
    written = _read(document)
    extend_cells(document)
    with with_parameters(parameter_values(document)):
        settings = validate(schema.Settings, document)
    return Config(settings.network, settings.run, settings.record, document, written)
