"""What a population takes from its key `nodes`."""

from hhstream.config import schema
from hhstream.config.fields import Listed
from hhstream.config.morphology_schema import Positions
from hhstream.config.places import Place
from hhstream.formats.sonata.nodes import Nodes
from hhstream.formats.sonata.poses import positions_of, rotations_of
from hhstream.network.cells.positions import AXES
from hhstream.network.cells.rosters import Roster


def with_poses_of_nodes(spec: schema.Population, roster: Roster, place: Place) -> schema.Population:
    """Give a population the positions and the rotations of its nodes, unless it has its own."""
    assert spec.nodes is not None
    nodes = Nodes.named_by(spec.nodes, place / "nodes")
    if nodes.size != roster.size:
        raise (place / "nodes").error(f"these have the ids 0 to {nodes.size - 1}, but there are {roster.size} cells")
    if spec.positions is None and (points := positions_of(nodes)) is not None:
        spec = spec.model_copy(update={"positions": Positions.model_construct(points=points)})
    has_shapes = not all(part.are_points for part in roster.parts)
    if has_shapes and spec.rotations is None and (degrees := rotations_of(nodes)) is not None:
        by_axis = {axis: Listed(angles, (None,)) for axis, angles in zip(AXES, degrees.T, strict=True)}
        spec = spec.model_copy(update={"rotations": schema.Rotations.model_construct(None, **by_axis)})
    return spec
