"""Holding a capture against NEURON itself."""

from typing import NamedTuple

import numpy as np

from hhstream.formats.nmodl.interpreter import hoc
from hhstream.plugins.neuron.capture.capturing import Capture
from hhstream.plugins.neuron.capture.links import links_of
from hhstream.plugins.neuron.serving.served_run import serve


class Agreement(NamedTuple):
    """`differs` names the first state that differs, with its mechanism and place, or is None if all agree."""

    differs: str | None
    largest: float  # the largest difference, as a share of the state's size


def check(duration: float = 2.0, *, tolerance: float = 0.01, dt: float = 0.001) -> Agreement:
    """Run the initialised model on NEURON and on hhstream, and compare every state. The model is left initialised.

    Args:
        duration: in ms. Keep it short of the first spike, whose timing would show in every state.
        tolerance: the share of a state's size by which the two may differ.
        dt: the step of both, in ms. It has to be small enough for NEURON's own error to stay below the tolerance.

    Example:
        h.finitialize(-65)
        print(hhstream.plugins.neuron.check())
    """
    h = hoc()
    capture = Capture(0.0)
    capture.obstacles.report()
    links = [link for link in links_of(capture.cells.groups) if link.state]
    links.sort(key=lambda link: link.state == "v")  # a mechanism that differs moves the voltage too
    start, users_dt, voltage = [link.theirs.get() for link in links], h.dt, links[-1].theirs.get()

    was_variable = h.CVode().active()

    def restart() -> None:
        h.finitialize(voltage)
        for link, value in zip(links, start, strict=True):
            link.theirs.set(value)
        h.fcurrent()
        h.frecord_init()

    try:
        h.CVode().active(0)
        h.dt = dt
        restart()
        for _ in range(round(duration / dt)):
            h.fadvance()
        theirs = np.array([link.theirs.get() for link in links])
        restart()
        serve(duration, {})
        ours = np.array([link.theirs.get() for link in links])
    finally:
        h.CVode().active(was_variable)
        h.dt = users_dt
        restart()
    shares = np.abs(ours - theirs) / (np.maximum(np.abs(theirs), np.abs(start)) + 1e-12)
    if not (shares > tolerance).any():
        return Agreement(None, float(shares.max()))
    worst = int(np.argmax(np.where([link.state == "v" for link in links], 0, shares)))
    worst = worst if shares[worst] > tolerance else int(np.argmax(shares))
    place = links[worst].group.segments[links[worst].place]
    text = f"{links[worst].state} in {place} is {ours[worst]:.6g}, but {theirs[worst]:.6g} in NEURON"
    return Agreement(text, float(shares.max()))
