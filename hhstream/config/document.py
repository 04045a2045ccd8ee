"""YAML text as plain data, with the line that each key stands on.

Scalars follow YAML 1.2: `1e-2` is a number, while `on`, `n` and `1:10` are text. Keys are always text.
"""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import yaml

from hhstream.config.foreign_units import as_text, carries_unit, split_unit
from hhstream.config.places import KeyPath, Origin, Place
from hhstream.config.text import open_text
from hhstream.config.units import NUMBER
from hhstream.errors import InputError, shorten

if TYPE_CHECKING:
    from scipy.sparse import coo_array

MOST_CHARACTERS = 20_000_000
MOST_VALUES = 2_000_000  # after aliases are expanded
DEEPEST = 40
LONGEST_LISTED = 1000  # numbers. A longer array stays an array

_Parser = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
_WORDS: dict[str, bool | None] = {"true": True, "false": False, "null": None, "~": None, "": None}
_KEYS_WITH_A_UNIT = ("samples", "matrix", "values")
_INTEGER = re.compile(r"[-+]?[0-9]{1,30}")


@dataclass
class Document:
    """Nested dicts and lists, and the origin of each key path."""

    data: Any
    origins: dict[KeyPath, Origin]

    @property
    def root(self) -> Place:
        return Place(self.origins)

    def graft(self, path: KeyPath, other: "Document") -> None:
        """Put `other` at `path`, whose parent exists."""
        parent = self.data
        for key in path[:-1]:
            parent = parent[key]
        if not isinstance(parent, dict) or path[-1] in parent:
            for stale in [known for known in self.origins if known[: len(path)] == path]:
                del self.origins[stale]
        parent[path[-1]] = other.data
        self.origins.update({path + inner: origin for inner, origin in other.origins.items()})


def _scalar(node: yaml.ScalarNode) -> str | float | None:
    """Return what a word stands for. Quoted text stays text."""
    text = node.value
    if node.style:
        return text
    if text.lower() in _WORDS:
        return _WORDS[text.lower()]
    if _INTEGER.fullmatch(text):
        return int(text)
    return float(text) if NUMBER.fullmatch(text) else text


class _Builder:
    """Turns YAML's nodes into plain data. `numbered` is false for text with no lines of its own, as from --set."""

    def __init__(self, source: Origin, numbered: bool) -> None:
        self.source = source
        self.numbered = numbered
        self.origins: dict[KeyPath, Origin] = {(): source}

    def origin(self, mark: "yaml.error.Mark | yaml._yaml.Mark | None") -> Origin:
        line = mark.line + 1 if self.numbered and mark is not None else None
        return Origin(self.source.label, self.source.folder, line)

    def refuse(self, node: yaml.Node | yaml.Event, message: str) -> InputError:
        return InputError(f"{self.origin(node.start_mark)}: {message}")

    def check_size(self, text: str) -> None:
        """Measure depth and alias expansion from the event stream, before anything is built."""
        sizes: dict[str, int] = {}
        open_nodes: list[tuple[str | None, int]] = []
        total = 0
        for event in yaml.parse(text, _Parser):
            if isinstance(event, yaml.AliasEvent):
                if event.anchor not in sizes:
                    raise self.refuse(event, f"*{event.anchor} refers to no finished &{event.anchor} above it")
                total += sizes[event.anchor]
            elif isinstance(event, yaml.NodeEvent):
                if getattr(event, "tag", None):
                    raise self.refuse(event, "YAML tags (!name) are not supported. Remove the tag")
                open_nodes.append((event.anchor, total))
                total += 1
            if isinstance(event, yaml.CollectionEndEvent | yaml.ScalarEvent):
                anchor, before = open_nodes.pop()
                if anchor:
                    sizes[anchor] = total - before
            if len(open_nodes) > DEEPEST:
                raise self.refuse(event, f"nested more than {DEEPEST} levels deep")
            if total > MOST_VALUES:
                raise self.refuse(event, f"more than {MOST_VALUES:,} values. Put long lists in CSV files")

    def entries(self, node: yaml.MappingNode, depth: int = 0) -> dict[str, tuple[yaml.Node, yaml.Node]]:
        """Return the nodes of each key and its value, with those that `<<` merges in. A repeated key is refused."""
        own: dict[str, tuple[yaml.Node, yaml.Node]] = {}
        merged: dict[str, tuple[yaml.Node, yaml.Node]] = {}
        for key, value in node.value:
            if not isinstance(key, yaml.ScalarNode):
                raise self.refuse(key, "a key must be a name, not a list or a mapping")
            if key.value == "<<":
                for parent in value.value if isinstance(value, yaml.SequenceNode) else [value]:
                    if not isinstance(parent, yaml.MappingNode) or depth > DEEPEST:
                        raise self.refuse(key, f"<< merges mappings only, at most {DEEPEST} in a chain")
                    merged = self.entries(parent, depth + 1) | merged
            elif key.value in own:
                first = own[key.value][0].start_mark.line + 1
                raise self.refuse(key, f"the key '{key.value}' is already on line {first}. Keep one of them")
            else:
                own[key.value] = (key, value)
        return merged | own

    def build(self, node: yaml.Node, path: KeyPath) -> object:
        """Return the data of the node at `path`, and note the lines of all that it holds."""
        if len(path) > DEEPEST:
            raise self.refuse(node, f"nested more than {DEEPEST} levels deep")
        if isinstance(node, yaml.ScalarNode):
            return _scalar(node)
        if isinstance(node, yaml.MappingNode):
            entries = self.entries(node)
            self.origins.update({(*path, name): self.origin(key.start_mark) for name, (key, _) in entries.items()})
            return {name: self.build(value, (*path, name)) for name, (_, value) in entries.items()}
        for index, item in enumerate(node.value):
            if index == 0 or item.start_mark.line != node.start_mark.line:
                self.origins[(*path, index)] = self.origin(item.start_mark)
        return [self.build(item, (*path, index)) for index, item in enumerate(node.value)]


def parse_yaml(text: str, source: Origin, *, numbered: bool = True) -> Document:
    """Parse YAML text that came from `source`."""
    builder = _Builder(source, numbered)
    try:
        builder.check_size(text)
        node = yaml.compose(text, _Parser)
    except yaml.MarkedYAMLError as error:
        lines = text.split("\n")
        line = lines[min(error.problem_mark.line, len(lines) - 1)] if error.problem_mark else ""
        hint = "Check the indentation and brackets, and put expressions in quotes"
        if "\t" in line:
            hint = "Indent with spaces, not tabs"
        elif "\xa0" in line:
            hint = "This line has a no-break space. Replace it with a plain one"
        what = " ".join(part for part in (error.problem, error.context) if part)
        raise InputError(f"{builder.origin(error.problem_mark)}: not valid YAML: {what}. {hint}") from None
    except (yaml.YAMLError, UnicodeError) as error:
        raise InputError(f"{source}: not valid YAML: {str(error).splitlines()[0]}") from None
    return Document(None if node is None else builder.build(node, ()), builder.origins)


def read_yaml(path: Path) -> Document:
    """Read a YAML file."""
    with open_text(path) as file:
        text = file.read(MOST_CHARACTERS + 1)
    if len(text) > MOST_CHARACTERS:
        raise InputError(f"{path}: longer than {MOST_CHARACTERS:,} characters. Put long lists in CSV files")
    return parse_yaml(text.rstrip("\x1a"), Origin(os.path.normpath(path), path.parent))


def copied(data: Any) -> Any:
    """Copy a document's dicts and lists. Its arrays are read-only, and are shared."""
    if isinstance(data, dict):
        return {key: copied(value) for key, value in data.items()}
    return [copied(item) for item in data] if isinstance(data, list) else data


def _from_sparse(matrix: "coo_array") -> dict[str, object]:
    """Return a sparse matrix of SciPy's with the keys of `schema.SparseMatrix`."""
    matrix.sum_duplicates()
    return {"shape": matrix.shape, "pairs": np.stack([matrix.row, matrix.col], axis=1), "values": matrix.data}


def from_python(value: object, label: str) -> Document:
    """Copy a user's dicts, sequences and arrays into a document."""

    def plain(item: Any, depth: int, key: str = "") -> object:
        if depth > DEEPEST:
            raise InputError(f"{label}: nested more than {DEEPEST} levels deep")
        if type(item) in (int, float, str):
            return item
        if not isinstance(item, list | tuple | dict) and carries_unit(item):
            with Place.of_argument(label).blame():
                numbers, unit = split_unit(item)
                if numbers.size <= LONGEST_LISTED or key not in _KEYS_WITH_A_UNIT:
                    return as_text(item)
                raise ValueError(f"give plain numbers under '{key}', and their unit ({unit and unit.name}) as 'unit'")
        if hasattr(item, "tocoo"):  # a sparse matrix of SciPy's
            item = _from_sparse(item.tocoo(copy=True))
        elif hasattr(item, "to_numpy"):  # pandas
            item = item.to_numpy()
        if isinstance(item, np.ndarray) and item.dtype.kind in "biuf" and item.size > LONGEST_LISTED:
            if np.ma.is_masked(item):
                raise InputError(f"{label}: an array has masked entries. Fill them first")
            array = np.array(item)
            array.flags.writeable = False
            return array
        if isinstance(item, np.ndarray | np.generic) and item.dtype.kind in "biufU":
            return item.tolist()
        if isinstance(item, Mapping):
            return {str(key): plain(inner, depth + 1, str(key)) for key, inner in item.items()}
        if isinstance(item, list | tuple | range | np.ndarray):
            return [plain(inner, depth + 1) for inner in item]
        if isinstance(item, os.PathLike):
            return os.fspath(item)
        if item is None or isinstance(item, int | float | str):
            return item
        raise InputError(f"{label}: {shorten(item)} is not a number, text, list or dict")

    return Document(plain(value, 0), {(): Origin(label, Path())})


class _Dumper(yaml.SafeDumper):
    """Quotes the text that `_scalar` would otherwise read back as something else."""

    def ignore_aliases(self, data: object) -> bool:
        return True

    def represent_text(self, text: str) -> yaml.ScalarNode:
        ambiguous = text.lower() in _WORDS or NUMBER.fullmatch(text)
        return self.represent_scalar("tag:yaml.org,2002:str", text, style='"' if ambiguous else None)


_Dumper.add_representer(str, _Dumper.represent_text)
_Dumper.add_representer(np.ndarray, lambda dumper, array: dumper.represent_list(array.tolist()))


def dump_yaml(data: object) -> str:
    """Write plain data as YAML that reads back the same."""
    return yaml.dump(data, Dumper=_Dumper, sort_keys=False, default_flow_style=None, allow_unicode=True, width=110)
