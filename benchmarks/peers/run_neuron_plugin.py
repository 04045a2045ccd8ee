"""A NEURON script, timed with the plugin or without: python run_neuron_plugin.py ENGINE CELLS SYNAPSES DURATION.

It prints the CPU seconds of its first run() and of a second one after a changed parameter, and its number of spikes.
Each cell is a random tree of about 50 compartments, with NEURON's own channels, so that nothing has to be compiled.
"""

import json
import os
import sys

import numpy as np
from neuron import h

import hhstream.plugins.neuron


def cpu_seconds() -> float:
    """With the copies of the process that the plugin makes."""
    return sum(os.times()[:4])


def random_cell(number: int, random: np.random.Generator) -> list:
    soma = h.Section(name=f"soma_{number}")
    soma.L = soma.diam = 20
    soma.insert("hh")
    sections = [soma]
    for branch in range(random.integers(10, 20)):
        dendrite = h.Section(name=f"dendrite_{number}_{branch}")
        dendrite.connect(sections[random.integers(len(sections))](1))
        dendrite.L, dendrite.diam, dendrite.nseg = random.uniform(30, 90), random.uniform(0.8, 2), 3
        dendrite.Ra = 100
        dendrite.insert("hh")
        dendrite.gnabar_hh, dendrite.gkbar_hh = 0.04, 0.012
        sections.append(dendrite)
    return sections


def build(cell_count: int, synapse_count: int) -> tuple[list, list, h.Vector]:
    """Half of the synapses listen to noisy NetStims, and the others to cells. Returns what has to stay alive."""
    random = np.random.default_rng(1)
    cells = [random_cell(number, random) for number in range(cell_count)]
    kept, spikes, senders = [], h.Vector(), h.Vector()
    for number in range(synapse_count):
        target = cells[number % cell_count]
        synapse = h.Exp2Syn(target[random.integers(1, len(target))](random.uniform(0.1, 0.9)))
        synapse.tau1, synapse.tau2 = random.uniform(0.2, 0.5), random.uniform(2, 5)
        if random.random() < 0.5:
            source = h.NetStim()
            source.start, source.interval, source.number, source.noise = 0, 200, 1e9, 1
            kept += [source, h.NetCon(source, synapse, 0, 1, 0.002)]
        else:
            soma = cells[random.integers(cell_count)][0]
            kept.append(h.NetCon(soma(0.5)._ref_v, synapse, 0, random.uniform(1, 4), 0.0002, sec=soma))
        kept.append(synapse)
    for number, (soma, *_) in enumerate(cells):
        kept.append(detector := h.NetCon(soma(0.5)._ref_v, None, 0, 0, 0, sec=soma))
        detector.record(spikes, senders, number)
    kept += [senders, h.Vector().record(cells[0][0](0.5)._ref_v)]
    return cells, kept, spikes


def main(engine: str, cell_count: int, synapse_count: int, duration: float) -> None:
    h.load_file("stdrun.hoc")
    if engine == "hhstream":
        hhstream.plugins.neuron.enable(strict=True, threads=1)
    cells, _kept, spikes = build(cell_count, synapse_count)
    h.tstop, seconds = duration, []
    for potassium in (0.036, 0.035):
        cells[0][0].gkbar_hh = potassium
        began = cpu_seconds()
        h.run()
        seconds.append(cpu_seconds() - began)
    print(json.dumps({"first": seconds[0], "second": seconds[1], "spikes": len(spikes)}))


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]), int(sys.argv[3]), float(sys.argv[4]))
