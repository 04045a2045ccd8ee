"""Reconstructed morphologies, from SWC and Neurolucida files."""

from hhstream.config.places import Place
from hhstream.formats.morphology.neurolucida import read_neurolucida
from hhstream.formats.morphology.swc import read_swc
from hhstream.morphology.branches import Branch


def read_branches(name: str, place: Place, min_diameter: float | None = None) -> list[Branch]:
    """Return the sections in the file that the config names at `place`, parents first.

    Points that are thinner than `min_diameter` (um) are widened to it.
    """
    path = place.file(name)
    if path.suffix.lower() == ".swc":
        return read_swc(path, min_diameter)
    if path.suffix.lower() == ".asc":
        return read_neurolucida(path, min_diameter)
    raise place.error(f"{path.name} has to end in .swc, or in .asc for Neurolucida")
