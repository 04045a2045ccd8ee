"""Reconstructed morphologies, from SWC and Neurolucida files."""

from hhstream.config.places import Place
from hhstream.formats.morphology.neurolucida import read_neurolucida
from hhstream.formats.morphology.swc import read_swc
from hhstream.morphology.branches import Branch


def read_branches(name: str, place: Place) -> list[Branch]:
    """Return the sections in the file that the config names at `place`, parents first."""
    path = place.file(name)
    if path.suffix.lower() not in (".swc", ".asc"):
        raise place.error(f"{path.name} has to end in .swc, or in .asc for Neurolucida")
    return read_swc(path) if path.suffix.lower() == ".swc" else read_neurolucida(path)
