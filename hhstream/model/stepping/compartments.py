"""The steps of the parts of a branched cell: its mechanisms, its voltages and its detectors.

A mechanism reads its node's voltage, and gives the two terms of `Exchange.implicit`. Once the tree is solved, each
voltage moves, and a detector copies one of them. In a refined run all three read the length of the substep from one
clock, which the detectors keep.
"""

from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

from hhstream.model.diagram import CABLE, GAP, STRETCH, VOLTAGE, Diagram, state
from hhstream.model.stepping.methods import LAST_GAP_CURRENT, make_update
from hhstream.model.stepping.refining import ELAPSED, LAST_LENGTH, WANTED_LENGTH, substep
from hhstream.model.stepping.schedule import Schedule
from hhstream.model.stepping.update import LAST_MOVE, Exchange, Update
from hhstream.model.symbolic.expression import ZERO, hold, symbol

CLOCK = (ELAPSED, LAST_LENGTH, WANTED_LENGTH)  # states of the detectors
# Rows of the nodes. The solve leaves each node's move to the middle of the step in its second term.
FIRST_TERM = symbol("node", "first term")
SECOND_TERM = symbol("node", "second term")
NODE_VOLTAGE = symbol("node", "voltage")  # as a detector reads it. A mechanism reads it as its own state
WISH = symbol("node", "wanted substep")  # what one node asks for
SHORTEST_WISH = symbol("node", "shortest wanted substep")  # among the nodes of a grove


class StepSettings(NamedTuple):
    """How a part is stepped."""

    method: str
    refines: bool
    compensated: frozenset[str]  # see Precautions
    recorded: frozenset[str]  # states that a refined run samples


def _refined(diagram: Diagram, update: Update, settings: StepSettings) -> Update:
    return substep(diagram, update, settings.recorded, after_a_try=False) if settings.refines else update


def _without(update: Update, states: Collection[str]) -> Update:
    return replace(update, stores={name: value for name, value in update.stores.items() if name not in states})


def _junction(settings: StepSettings) -> Update:
    """The axial currents are not known when gap currents are solved for, so the last step stands in for this one."""
    current = symbol("received", GAP, "gap")
    gain = hold(STRETCH / FIRST_TERM)  # the move that a unit current makes
    free_move = state(LAST_MOVE) - gain * state(LAST_GAP_CURRENT)
    share = 1.0 if settings.method == "backward_euler" else 0.5
    return Update(
        stores={LAST_GAP_CURRENT: current, VOLTAGE: state(VOLTAGE)},
        exchanges=[
            Exchange("gap", {GAP: state(VOLTAGE)}, frozenset([GAP]), (share * free_move, share * gain)),
            Exchange("cable", {}, frozenset([CABLE]), (ZERO, current)),
        ],
        half_grid=frozenset([LAST_GAP_CURRENT]),
        step_varies=settings.refines,
        step_powers={LAST_MOVE: 1},
    )


def mechanism_update(diagram: Diagram, schedule: Schedule, kept: Collection[str], settings: StepSettings) -> Update:
    """Return the step of a mechanism's own states. `kept` is as for `make_update`."""
    if GAP in diagram.receives:
        update = _junction(settings)
    else:
        compensated = settings.compensated - {VOLTAGE}
        update = make_update(diagram, settings.method, schedule, compensated, kept, step_varies=settings.refines)
    return _without(_refined(diagram, update, settings), (VOLTAGE, LAST_MOVE, *CLOCK))


def node_update(diagram: Diagram, settings: StepSettings, *, keeps_move: bool) -> Update:
    """Return the move of each voltage after the solve. It leaves the two terms at 0 for the next step.

    `keeps_move` stores the move, for mechanisms that predict the voltage from it.
    """
    update = Update(compensated=settings.compensated, step_varies=settings.refines)
    move = hold(STRETCH * SECOND_TERM)
    update.move(diagram.filters[VOLTAGE], move, hold(state(VOLTAGE) + move))
    if keeps_move or settings.refines:
        update.stores[LAST_MOVE] = move
    update = _refined(diagram, update, settings)
    update.outputs = {FIRST_TERM.value: ZERO, SECOND_TERM.value: ZERO}
    if settings.refines:
        update.outputs[WISH.value] = update.stores[WANTED_LENGTH]
    return _without(update, CLOCK)


def detector_update(diagram: Diagram, settings: StepSettings) -> Update:
    """Return the copying of a node's new voltage, with the advance of the clock."""
    update = _refined(diagram, Update(stores={VOLTAGE: NODE_VOLTAGE}, step_varies=settings.refines), settings)
    if settings.refines:
        update.stores[WANTED_LENGTH] = SHORTEST_WISH
    return _without(update, (LAST_MOVE,))
