"""Reading a model's file, and all that it includes."""

import re
from pathlib import Path

from hhstream.config.text import require_file
from hhstream.formats.neuroml.elements import DESCRIPTIONS, Element
from hhstream.formats.neuroml.xml_files import parse_xml

# LEMS files include these for the definitions of NeuroML's own elements, which we know without reading them.
_CORE_FILES = {
    "Cells.xml",
    "Channels.xml",
    "Inputs.xml",
    "Networks.xml",
    "NeuroML2CoreTypes.xml",
    "NeuroMLCoreCompTypes.xml",
    "NeuroMLCoreDimensions.xml",
    "PyNN.xml",
    "Simulation.xml",
    "Synapses.xml",
}
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_REMOTE = re.compile(r"[A-Za-z][\w+.-]+:|//|\\\\")


def _read_file(path: Path) -> Element:
    require_file(path)
    with path.open("rb") as file:
        if not file.peek().startswith(_HDF5_SIGNATURE):
            return parse_xml(file, str(path))
    from hhstream.formats.neuroml.hdf5_files import parse_hdf5  # h5py is slow to import

    return parse_hdf5(path)


def _included_file(include: Element, holder: Path, first: Path) -> Path | None:
    """Find it beside the file that holds the include, or beside the model's first file, as jNeuroML does."""
    name = include["file" if "file" in include.attributes else "href"]
    if name.rpartition("/")[2] in _CORE_FILES:
        return None
    if _REMOTE.match(name):
        raise include.error(f"{name} is not a local file. Download it, and include that copy")
    for candidate in (holder.parent / name, first.parent / name):
        if candidate.is_file():
            return candidate
    raise include.error(f"no such file: {holder.parent / name}")


def read_model(path: Path) -> list[Element]:
    """Return the top-level elements of a file and of all that it includes, each file once."""
    elements = []
    files = [path]  # grows as includes are found
    seen = {path.resolve()}
    for file in files:
        for element in _read_file(file).children:
            if element.tag in ("include", "Include"):
                included = _included_file(element, file, path)
                if included is not None and included.resolve() not in seen:
                    seen.add(included.resolve())
                    files.append(included)
            elif element.tag not in DESCRIPTIONS:
                elements.append(element)
    return elements
