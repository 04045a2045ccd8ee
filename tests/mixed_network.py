"""A seeded network of unlike trees and point cells, and its solution by NEURON's CVODE at a tight tolerance."""

import math
from typing import NamedTuple

import numpy as np
from trees import random_sections, tree

DURATION = 20  # ms
EVERY = 0.2  # ms between the frames of a trace
SEEDS = [0, None, 1, 2, None, 1]  # of each cell's tree. None is a point cell
RESISTIVITIES = [80, 100, 120, 150, 100, 200]  # Ohm cm
CURRENTS = [0.55, 0.2, 0.6, 0.65, 0.25, 0.45]  # nA, into the soma from 1.013 ms on
TIP_CURRENT = 0.03  # nA, into the end of d2 from 3.3 to 12.1 ms
POINT_AREA = 1000  # um2
RISE = 0.4  # ms
THRESHOLDS = {"cells": -20, "cells.tip": -35}  # mV, at the soma and at the end of d0
TRACED = ["soma(0.5)", "d1(0.9)", "d3.end"]


class Connection(NamedTuple):
    detector: str
    source: int
    target: int
    place: str
    weight: float  # nS
    delay: float  # ms
    decay: float  # ms
    reversal: float  # mV


def draw_connections(count=60):
    """A third land on the ends of sections, and about a sixth have negative weights."""
    rng = np.random.default_rng(26)
    connections = []
    for _ in range(count):
        source, target = rng.choice(len(SEEDS), size=2, replace=False).tolist()
        section = rng.choice(list(random_sections(0)))
        place = section + rng.choice([f"({rng.uniform():.3f})", ".start", ".end"], p=[4 / 6, 1 / 6, 1 / 6])
        from_a_tip = SEEDS[source] is not None and rng.random() < 0.5
        connections.append(
            Connection(
                detector="cells.tip" if from_a_tip else "cells",
                source=source,
                target=target,
                place="soma(0.5)" if SEEDS[target] is None else str(place),
                weight=rng.uniform(-0.5, 2.5),
                delay=rng.uniform(0.5, 4),
                decay=rng.uniform(1, 6),
                reversal=float(rng.choice([0, 0, -75])),
            )
        )
    return connections


CONNECTIONS = draw_connections()


def projection(detector):
    own = [each for each in CONNECTIONS if each.detector == detector]
    return {
        "source": "cells",
        "target": "cells",
        "synapse": "s",
        "connect": {"pairs": [[each.source, each.target] for each in own]},
        "places": [each.place for each in own],
        "weight": {"values": [each.weight for each in own], "unit": "nS"},
        "delay": [each.delay for each in own],
        "parameters": {"decay": [each.decay for each in own], "reversal": [each.reversal for each in own]},
    }


def config(**run):
    population = {
        "cell": ["hodgkin_huxley" if seed is None else f"tree{seed}" for seed in SEEDS],
        "area": POINT_AREA,
        "parameters": {"resistivity": RESISTIVITIES},
        "initial": {"v": -65},
        "detectors": {"tip": {"at": "d0.end", "threshold": THRESHOLDS["cells.tip"]}},
    }
    network = {
        "cells": {f"tree{seed}": tree(seed) for seed in range(3)},
        "populations": {"cells": population},
        "synapses": {"s": {"kind": "biexponential", "rise": RISE, "decay": 3, "reversal": 0}},
        "projections": [projection("cells"), projection("cells.tip") | {"detector": "tip"}],
        "inputs": [
            {"target": "cells", "current": {"values": CURRENTS, "unit": "nA"}, "start": 1.013},
            {"target": "cells", "at": "d2.end", "current": f"{TIP_CURRENT} nA", "start": 3.3, "stop": 12.1},
        ],
    }
    record = {"traces": [{"population": "cells", "at": TRACED, "every": EVERY}], "precision": "float64"}
    return {"network": network, "run": {"duration": DURATION, **run}, "record": record}


def neuron_cell(h, seed, resistivity):
    """Return a cell's sections by name."""
    side = math.sqrt(POINT_AREA / math.pi)
    written = {"soma": {"length": side, "diameter": side}} if seed is None else random_sections(seed)
    sections = {}
    for name, spec in written.items():
        section = sections[name] = h.Section(name=name)
        section.L = spec["length"]
        section.diam = spec["diameter"]
        section.nseg = spec.get("compartments", 1)
        section.Ra = resistivity
        section.insert("hh")
        section.el_hh = -54.4
        if spec.get("region") == "apical":
            section.gnabar_hh = 0
        if "parent" in spec:
            section.connect(sections[spec["parent"]](1))
    return sections


def node_at(cell, place):
    """Return NEURON's segment for a place such as d1(0.3) or d1.end."""
    if place.endswith((".start", ".end")):
        name, end = place.split(".")
        return cell[name](0 if end == "start" else 1)
    name, share = place.removesuffix(")").split("(")
    segments = list(cell[name])
    return segments[min(int(float(share) * len(segments)), len(segments) - 1)]


def electrode(h, node, current, start, stop):
    clamp = h.IClamp(node)
    clamp.amp = current
    clamp.delay = start
    clamp.dur = stop - start
    return clamp


def watch(h, cell, detector, synapse=None):
    node = node_at(cell, "d0.end" if detector == "cells.tip" else "soma(0.5)")
    netcon = h.NetCon(node._ref_v, synapse, sec=node.sec)
    netcon.threshold = THRESHOLDS[detector]
    return netcon


def in_neuron():
    """Return the spike times by detector and cell, and the voltages [frames, columns]."""
    from neuron import h

    cells = [neuron_cell(h, seed, resistivity) for seed, resistivity in zip(SEEDS, RESISTIVITIES, strict=True)]
    kept = []  # NEURON drops what Python no longer holds
    trains = {}
    voltages = []
    for number, cell in enumerate(cells):
        is_tree = SEEDS[number] is not None
        kept.append(electrode(h, node_at(cell, "soma(0.5)"), CURRENTS[number], start=1.013, stop=DURATION + 1))
        if is_tree:
            kept.append(electrode(h, node_at(cell, "d2.end"), TIP_CURRENT, start=3.3, stop=12.1))
        for detector in THRESHOLDS if is_tree else ["cells"]:
            trains[detector, number] = h.Vector()
            kept.append(watch(h, cell, detector))
            kept[-1].record(trains[detector, number])
        for place in TRACED if is_tree else ["soma(0.5)"]:
            node = node_at(cell, place)
            voltages.append(h.Vector().record(node._ref_v, EVERY, sec=node.sec))
    for each in CONNECTIONS:
        synapse = h.Exp2Syn(node_at(cells[each.target], each.place))
        synapse.tau1 = RISE
        synapse.tau2 = each.decay
        synapse.e = each.reversal
        netcon = watch(h, cells[each.source], each.detector, synapse)
        netcon.weight[0] = each.weight / 1000  # uS
        netcon.delay = each.delay
        kept += [synapse, netcon]
    h.usetable_hh = 0
    h.celsius = 6.3
    cvode = h.CVode()
    cvode.active(1)
    cvode.atol(1e-9)
    cvode.condition_order(2)  # crossings are timed inside a step
    h.finitialize(-65)
    cvode.solve(DURATION)
    frames = round(DURATION / EVERY)
    return {key: np.array(train) for key, train in trains.items()}, np.array([list(v)[:frames] for v in voltages]).T
