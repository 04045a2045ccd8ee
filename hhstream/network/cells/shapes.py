"""The shape of a cell type, from its sections or a file."""

from dataclasses import replace

from hhstream.config.cell_schema import Cell
from hhstream.config.places import Place
from hhstream.formats.morphology import read_branches
from hhstream.formats.sonata.shapes import neuron_numbers, prepared
from hhstream.morphology.cutting import cut
from hhstream.morphology.shape import Shape


def shape_from_file(cell: Cell, place: Place, file: str, named_at: Place, refinement: int = 1) -> Shape:
    """Return the shape in a file, cut by the rules of the cell type at `place`."""
    assert cell.morphology is not None
    spec = cell.morphology
    branches = prepared(read_branches(file, named_at, spec.min_diameter), spec, place / "morphology")
    shape = cut(cell, branches, place, refinement)
    if spec.numbering:
        shape = replace(shape, section_ids=tuple(neuron_numbers(branches, has_stub=bool(spec.axon_stub))))
    return shape


def shape_of(cell: Cell, place: Place, refinement: int = 1) -> Shape:
    """Return a cell's compartments, `refinement` times as many as it asks for."""
    assert cell.morphology is not None
    if cell.morphology.form is None:
        raise (place / "morphology").error(
            "needs one of sections, file or compartments, unless its populations give it 'morphologies'"
        )
    if cell.morphology.file:
        return shape_from_file(cell, place, cell.morphology.file, place / "morphology" / "file", refinement)
    return cut(cell, None, place, refinement)
