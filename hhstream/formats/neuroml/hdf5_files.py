"""A .nml.h5 file, as the elements that the same model has in XML.

The group /neuroml holds the components as a string of XML, and the network as a group. That has a group for each
population, projection and input list, with its XML attributes and a table of one row for each member. The table's
attributes column_0, column_1 and so on name its columns.
"""

import io
from pathlib import Path

import h5py
import numpy as np

from hhstream.config.hdf5 import open_for_reading
from hhstream.errors import InputError
from hhstream.formats.neuroml.elements import Element
from hhstream.formats.neuroml.xml_files import parse_xml

_MOST_ROWS = 10**7
_PICKLED_NONE = "N."  # how PyTables writes an attribute that has no value
_SHARED_COLUMNS = {
    "pre_fraction_along": "preFractionAlong",
    "post_fraction_along": "postFractionAlong",
    "weight": "weight",
}
_SPIKING_COLUMNS = _SHARED_COLUMNS | {
    "pre_cell_id": "preCellId",
    "post_cell_id": "postCellId",
    "pre_segment_id": "preSegmentId",
    "post_segment_id": "postSegmentId",
    "delay": "delay",
}
_CONTINUOUS_COLUMNS = _SHARED_COLUMNS | {
    "pre_cell_id": "preCell",
    "post_cell_id": "postCell",
    "pre_segment_id": "preSegment",
    "post_segment_id": "postSegment",
}
_INPUT_COLUMNS = {
    "target_cell_id": "target",
    "segment_id": "segmentId",
    "fraction_along": "fractionAlong",
    "weight": "weight",
}
_ROWS = {  # for each kind of group: the tag of its rows, and the XML attribute for each of their columns
    "population": ("instance", {"x": "x", "y": "y", "z": "z"}),
    "projection": ("connectionWD", _SPIKING_COLUMNS),
    "electricalProjection": ("electricalConnectionInstanceW", _CONTINUOUS_COLUMNS),
    "continuousProjection": ("continuousConnectionInstanceW", _CONTINUOUS_COLUMNS),
    "inputList": ("inputW", _INPUT_COLUMNS),
}
_ON_EACH_ROW = ("synapse", "preComponent", "postComponent")  # XML repeats these, where HDF5 has them on the group


def _attributes(node: h5py.HLObject) -> dict[str, str]:
    """Return them as text. Some writers put each value into an array of one."""
    texts = {}
    for name, stored in node.attrs.items():
        values = np.ravel(stored)
        if isinstance(stored, h5py.Empty) or len(values) != 1:
            continue
        text = values[0].decode(errors="replace") if isinstance(values[0], bytes) else str(values[0])
        if text != _PICKLED_NONE:
            texts[name] = text
    return texts


def _column_names(table: h5py.Dataset, owner: Element) -> list[str]:
    attributes = _attributes(table)
    width = table.shape[1]
    if owner.tag == "population" and "column_0" not in attributes and width in (3, 4):
        return ["id", "x", "y", "z"][-width:]
    if any(f"column_{number}" not in attributes for number in range(width)):
        raise owner.error(f"its table needs the attributes column_0 to column_{width - 1}, which name the columns")
    return [attributes[f"column_{number}"] for number in range(width)]


def _texts(column: np.ndarray) -> list[str]:
    """Return the shortest decimals that give the stored numbers, so that a float32 of 0.1 is 0.1."""
    values, positions = np.unique(column, return_inverse=True)
    texts = [str(int(value)) if float(value).is_integer() else str(value) for value in values]
    return [texts[position] for position in positions.tolist()]


def _rows(table: h5py.HLObject, owner: Element) -> list[Element]:
    if not isinstance(table, h5py.Dataset) or table.ndim != 2 or table.dtype.kind not in "iuf":
        raise owner.error(f"expected a table of numbers at {table.name}")
    if len(table) > _MOST_ROWS:
        raise owner.refuse(f"its table has {len(table):,} rows, and at most {_MOST_ROWS:,} are read")
    tag, attribute_for = _ROWS[owner.tag]
    shared = {name: owner[name] for name in _ON_EACH_ROW if name in owner.attributes}
    rows = [Element(tag, {"id": str(row), **shared}, f"{owner.where}, row {row}") for row in range(len(table))]
    for name, column in zip(_column_names(table, owner), table[()].T, strict=True):
        if name != "id" and name not in attribute_for:
            raise owner.refuse(f"its table has the unknown column '{name}'")
        attribute = attribute_for.get(name, "id")
        unit = "ms" if name == "delay" else ""
        for row, text in zip(rows, _texts(column), strict=True):
            row.attributes[attribute] = text + unit
    return rows


def _part_of_network(name: str, group: h5py.HLObject, path: Path) -> Element:
    attributes = _attributes(group)
    tag = name.replace("input_list_", "inputList_", 1).partition("_")[0]
    if tag == "projection":
        tag = attributes.pop("type", tag)
    element = Element(tag, attributes, f"{path}:{group.name}")
    if tag not in _ROWS or not isinstance(group, h5py.Group):
        raise element.refuse()
    for key in group:
        element.children += _rows(group[key], element)
    return element


def _document(file: h5py.File, path: Path) -> Element:
    root = file.get("neuroml")
    if not isinstance(root, h5py.Group):
        raise InputError(f"{path}: this HDF5 file has no group /neuroml, so it is not a NeuroML model")
    xml = _attributes(root).get("neuroml_top_level", "<neuroml/>")
    document = parse_xml(io.BytesIO(xml.encode()), f"{path}:neuroml_top_level")
    for name in root:
        group = root[name]
        network = Element(name, _attributes(group), f"{path}:{group.name}")
        if name != "network" or not isinstance(group, h5py.Group):
            raise network.refuse()
        network.children = [_part_of_network(key, group[key], path) for key in group]
        document.children.append(network)
    return document


def parse_hdf5(path: Path) -> Element:
    """Return the <neuroml> element of a file."""
    try:
        with open_for_reading(path) as file:
            return _document(file, path)
    except InputError:
        raise
    except (OSError, KeyError, RuntimeError, TypeError, ValueError) as error:
        raise InputError(f"{path}: cannot read this HDF5 file ({error})") from None
