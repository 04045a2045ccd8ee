"""The arrays that the compartments of branched cells share with their tree solve, and that job."""

from collections.abc import Mapping

import numpy as np

from hhstream.codegen.statements import implicit_terms
from hhstream.ir.records import Window
from hhstream.kernels.cable import Places, SolveTree
from hhstream.kernels.tasks import Row, Workers, padded
from hhstream.model.diagram import CABLE, VOLTAGE
from hhstream.model.symbolic.expression import Symbol
from hhstream.morphology.shape import Indices
from hhstream.network.cells.cable_rest import PER_AREA
from hhstream.network.parts import Cable
from hhstream.program.cell_tasks import CellTasks
from hhstream.program.state import aligned


def tree_solve(cable: Cable, tasks: Mapping[str, CellTasks]) -> SolveTree:
    """Lay the holders' rows end to end, with the forks after them. The cells' kernels then need no copying."""
    shape, lanes, own = cable.shape, cable.lanes, [tasks[holder.name] for holder in cable.holders]
    real, cells, forks = own[0].plan.real, -(-own[0].count // lanes) * lanes, len(shape.tree.parents) - shape.size
    starts = np.cumsum([0, *(padded(holder.count) for holder in own)])
    voltages, first, second = (aligned(starts[-1] + forks * cells, real) for _ in range(3))
    for holder, start in zip(own, starts.tolist(), strict=False):
        length = padded(holder.count)
        holder.keep_state_in(VOLTAGE, Window.into(voltages, start, length))
        for place, whole in zip(
            [*implicit_terms("cable"), Symbol("received", CABLE, "cable")], (first, second, second), strict=True
        ):
            holder.use_row(place, Row(place, real, Window.into(whole, start, length)))
    groups, ranks = np.append(cable.holder_numbers, np.full(forks, len(own))), np.append(cable.ranks, np.arange(forks))
    index_type = np.int32 if len(voltages) < 2**31 else np.int64

    def places(nodes: Indices) -> Places:
        strides = (np.bincount(groups)[groups[nodes]] - 1).astype(np.int32) if cells > lanes else None
        return Places((starts[groups[nodes]] + lanes * ranks[nodes]).astype(index_type), strides)

    nodes = shape.tree.by_depth()
    parents, areas = shape.tree.parents[nodes], np.append(shape.areas, np.full(forks, shape.areas.mean()))
    conductances = ((PER_AREA * shape.tree.conductances[nodes] / areas[side]).astype(real) for side in (nodes, parents))
    arrays = voltages, first, second, places(nodes), places(parents), *conductances, np.flatnonzero(nodes >= shape.size)
    return SolveTree(Workers(), *arrays, len(nodes), forks, cells, str(lanes))  # type: ignore[arg-type,call-arg]
