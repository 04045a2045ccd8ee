"""Whether a current jumps where our method would overshoot, in sight of the script.

A thin compartment, such as a spine, follows a jump in its current within a fraction of a step. Our step extrapolates
from its middle, so it goes up to twice as far, and comes back in the next. NEURON's backward Euler does not. The engine
damps the steps after a jump in an input, but not after a spike's arrival or a jump within a sampled waveform.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from hhstream.errors import InputError
from hhstream.formats.synapses.equations import WEIGHT
from hhstream.model.diagram import VOLTAGE
from hhstream.model.symbolic.expression import total
from hhstream.plugins.neuron.capture.capturing import Capture
from hhstream.plugins.neuron.capture.sections import Floats, Indices, Tree
from hhstream.plugins.neuron.capture.synapses import Synapses, evaluate_for

_MOST_OVERSHOOT = 0.25  # mV
_NANOFARADS = 1e-5  # in 1 uF/cm2 over 1 um2
_LEAST_CHARGING = 1e-12  # uS, which keeps the equations solvable where there is no capacitance


def _jumps_by_netcon(synapses: Synapses, voltages: Floats) -> Floats:
    """Return what a spike along each NetCon would add to its synapse's current now, in nA."""
    on_spike = synapses.mechanism.on_spike or {}
    current = total(synapses.mechanism.currents.values())
    count = len(synapses.targets)
    before: dict[str, Floats] = {}
    for formula in (current, *on_spike.values()):
        before |= {symbol.name: np.zeros(count) for symbol in formula.symbols}
    before |= {key: row[synapses.targets] for key, row in synapses.values.items()}
    before |= synapses.arguments
    before[WEIGHT.value.name] = synapses.weights
    before[VOLTAGE] = voltages[synapses.nodes[synapses.targets]]
    after = before | dict(zip(on_spike, evaluate_for(list(on_spike.values()), before, count), strict=True))
    return np.nan_to_num(evaluate_for([current], after, count)[0] - evaluate_for([current], before, count)[0])


def _largest_jumps(capture: Capture) -> Floats:
    """Return the largest jump in current that one spike or a played Vector makes at each node, in nA."""
    largest = np.zeros(capture.tree.size)
    for synapses in capture.synapses:
        links = synapses.links
        if synapses.mechanism.on_spike and len(links.netcons):
            jumps = _jumps_by_netcon(synapses, capture.mechanisms.voltages)[links.netcons]
            nodes = synapses.nodes[synapses.targets[links.netcons]]
            by_node_and_train = sparse.csr_array((jumps, (nodes, links.trains))).tocoo()  # adds up those that meet
            np.maximum.at(largest, by_node_and_train.row, np.abs(by_node_and_train.data))
    for electrode in capture.electrodes.by_kind["IClamp"]:
        for level in electrode.levels:
            largest[electrode.node] = max(largest[electrode.node], level.largest_sampled_jump(capture.span))
    return largest


def _one_of_each_cell(tree: Tree, nodes: Indices) -> list[Indices]:
    """Split nodes into sets in which no two share a cell, so that one solve does for a whole set."""
    nodes = nodes[np.argsort(tree.cell_of[nodes], kind="stable")]
    cells = tree.cell_of[nodes]
    ranks = np.arange(len(nodes)) - np.searchsorted(cells, cells)
    return [nodes[ranks == rank] for rank in np.unique(ranks)]


def require_no_ringing(capture: Capture, watched: set[int]) -> None:
    """Raise InputError if a jump in current would make the voltage overshoot at one of the `watched` nodes.

    We take two steps of the bare cable after a jump in current. If the second goes back, half of its move is the
    overshoot. That response is symmetric, so a current put in at a watched node gives it for all places at once.
    """
    tree = capture.tree
    if not watched or (tree.compartment_count == len(tree.cells) and not tree.is_an_end(max(watched))):
        return
    jumps = _largest_jumps(capture)
    if not jumps.any():
        return
    charging = np.full(tree.size, _LEAST_CHARGING)
    capacitances = capture.anatomy.compartments.read("cm") * tree.areas * _NANOFARADS
    charging[: tree.compartment_count] += 2 * capacitances / capture.span.dt
    axial = sparse.diags_array(tree.conductances.sum(axis=1)) - tree.conductances
    solve = splu(sparse.csc_array(axial + sparse.diags_array(charging))).solve

    for nodes in _one_of_each_cell(tree, np.array(sorted(watched))):
        current = np.zeros(tree.size)
        current[nodes] = 1
        first_move = 2 * solve(current)
        second_move = 2 * solve(current - axial @ first_move)
        overshoots = -second_move / 2 * jumps
        worst = int(np.argmax(overshoots))
        if overshoots[worst] > _MOST_OVERSHOOT:
            (seen_at,) = nodes[tree.cell_of[nodes] == tree.cell_of[worst]]
            raise InputError(
                f"{tree.name_of(worst)}: the current of a synapse or a played Vector jumps here, and with steps of "
                f"{capture.span.dt:g} ms our method would overshoot at {tree.name_of(int(seen_at))}"
            )
