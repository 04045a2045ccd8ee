"""The shape of a cell type, from its sections or its file."""

from hhstream.config.cell_schema import Cell
from hhstream.config.places import Place
from hhstream.formats.morphology import read_branches
from hhstream.morphology.cutting import cut
from hhstream.morphology.shape import Shape


def shape_of(cell: Cell, place: Place, refinement: int = 1) -> Shape:
    """Return a cell's compartments, `refinement` times as many as it asks for."""
    assert cell.morphology is not None
    file = cell.morphology.file
    traced = read_branches(file, place / "morphology" / "file", cell.morphology.min_diameter) if file else None
    return cut(cell, traced, place, refinement)
