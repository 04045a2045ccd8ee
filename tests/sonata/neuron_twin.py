"""Builds by hand, in NEURON, the cells of test_sonata_against_neuron.py, and prints what they do as JSON."""

import json
import math
import sys

from neuron import h

h.load_file("stdrun.hoc")
h.load_file("import3d.hoc")
h("""
begintemplate Traced
public soma, axon, dend, apic, all, somatic, axonal, basal, apical
objref all, somatic, axonal, basal, apical, this
create soma[1], axon[1], dend[1], apic[1]
proc init() { localobj reader, importer
    all = new SectionList()  somatic = new SectionList()  axonal = new SectionList()
    basal = new SectionList()  apical = new SectionList()
    forall delete_section()
    reader = new Import3d_SWC_read()
    reader.input($s1)
    importer = new Import3d_GUI(reader, 0)
    importer.instantiate(this)
}
endtemplate Traced
""")
job = json.loads(sys.argv[1])
kept = []


def with_stub(cell, joins_at, diameters):
    for section in list(cell.axon):
        h.delete_section(sec=section)
    h.execute("create axon[2]", cell)
    for section, diameter in zip(cell.axon, diameters, strict=True):
        section.L, section.diam = 30, diameter
        cell.all.append(sec=section)
    cell.axon[0].connect(cell.soma[0](joins_at))
    cell.axon[1].connect(cell.axon[0](1))
    h.define_shape()


def as_in_the_fit(cell):
    for section in cell.all:
        kind = section.name().split(".")[1][:4]
        section.insert("pas")
        section.Ra, section.e_pas, section.g_pas = 120, -68, 4e-4 if kind == "axon" else 1e-4
        section.cm = {"dend": 2.0, "apic": 1.5}.get(kind, 1.0)
    soma = cell.soma[0]
    soma.insert("hh")
    soma.gnabar_hh, soma.ena, soma.ek = 0.25, 53, -80


def as_in_the_neuroml(cell):
    for section in cell.all:
        section.insert("pas")
        section.Ra, section.cm, section.e_pas, section.g_pas = 90, 1.2, -66, 1e-4
    soma = cell.soma[0]
    for name in ("hh", "slow", "cal", "pool"):
        soma.insert(name)
    soma.gnabar_hh, soma.gbar_cal, soma.ena, soma.ek = 0.3, 0.002, 55, -82
    soma.gbar_slow, soma.decay_pool, soma.gamma_pool = 0.03, 30, 0.02  # the node has its own gbar_slow


def synapse(target, section, position, kind, source, weight, delay, **parameters):
    point = getattr(h, kind)(list(cells[target].all)[section](position))
    for name, value in parameters.items():
        setattr(point, name, value)
    if isinstance(source, list):
        link = h.NetCon(None, point)
        kept.append(h.FInitializeHandler(lambda: [link.event(time + delay) for time in source]))
    else:
        link = h.NetCon(source.soma[0](0.5)._ref_v, point, -15, delay, 0, sec=source.soma[0])
    link.weight[0] = weight
    kept.extend([point, link])


def where(section, share):
    """Return a place of the first cell in the circuit's space: turned about z and then x, and moved to (30, -20, 5)."""
    arcs = h.Vector([section.arc3d(n) / section.L for n in range(section.n3d())])
    x, y, z = (
        h.Vector().interpolate(h.Vector([share]), arcs, h.Vector([along(n) for n in range(section.n3d())]))[0] - centre
        for along, centre in ((section.x3d, 100), (section.y3d, 50), (section.z3d, 10))
    )
    x, y = x * math.cos(0.7) - y * math.sin(0.7), x * math.sin(0.7) + y * math.cos(0.7)
    y, z = y * math.cos(1.1) - z * math.sin(1.1), y * math.sin(1.1) + z * math.cos(1.1)
    return x + 30, y - 20, z + 5


def gain(segment, electrode):
    """Return the mV for each nA, from 50 point sources along the straight line between the segment's ends."""
    start, end = (where(segment.sec, segment.x + side / segment.sec.nseg) for side in (-0.5, 0.5))
    points = [[a + (b - a) * (n + 0.5) / 50 for a, b in zip(start, end, strict=True)] for n in range(50)]
    return sum(1 / math.dist(point, electrode) for point in points) / (50 * 4 * math.pi * 0.3)


cells = [h.Traced(job["swc"]) for _ in range(4)]
with_stub(cells[0], 0.5, (1, 1))
with_stub(cells[1], 1.0, (cells[1].axon[0].diam, cells[1].axon[2].diam))
with_stub(cells[3], 0.5, (1, 1))
for cell in cells:
    (as_in_the_neuroml if cell is cells[3] else as_in_the_fit)(cell)
    for section in cell.all:
        section.nseg = 1 + 2 * int(section.L / 40)

trains = job["trains"]
for target in range(3):
    synapse(target, 2, 0.3, "Exp2Syn", trains["0"], 0.03, 1.5, tau1=0.5, tau2=3, e=0)
synapse(0, 4, 1.0, "Exp2Syn", trains["1"], 0.01, 1.5, tau1=0.2, tau2=6, e=-20)
synapse(1, 5, 0.0, "ExpSyn", trains["2"], 0.02, 0.7, tau=2, e=5)
synapse(3, 1, 0.9, "tiring", cells[0], 0.02, 2.0, tau=3, use=0.4, e=0)
for amplitude, delay, duration in ((0.3, 20, 25), (0.2, 30, 5)):
    electrode = h.IClamp(cells[3].apic[0](0.1))
    electrode.amp, electrode.delay, electrode.dur = amplitude, delay, duration
    kept.append(electrode)

h.celsius, h.dt, h.secondorder = 10, 0.001, 2
h.cvode.use_fast_imem(1)
h.usetable_hh = 0  # the translator works out the formulas that a fine table stands for
spikes = [h.Vector() for _ in cells]
for cell, times in zip(cells, spikes, strict=True):
    kept.append(h.NetCon(cell.soma[0](0.5)._ref_v, None, -15, 0, 0, sec=cell.soma[0]))
    kept[-1].record(times)
voltages, calcium, field = [], [], []
h.finitialize(-70)
for time in job["times"]:
    while h.t < time - h.dt / 2:
        h.fadvance()
    voltages.append(
        [
            (number, section_id, segment.x, segment.v)
            for number, cell in enumerate(cells)
            for section_id, section in enumerate(cell.all)
            for segment in section
        ]
    )
    calcium.append(cells[3].soma[0].cai)
    segments = [segment for section in cells[0].all for segment in section]
    # The synapse at a tip passes its current through the node there, which we count with the compartment beside it.
    tip = list(cells[0].all)[4]
    currents = [(x, x.i_membrane_) for x in segments] + [(list(tip)[-1], tip(1).i_membrane_)]
    field.append([sum(current * gain(x, point) for x, current in currents) for point in job["electrodes"]])
print(json.dumps({"spikes": list(map(list, spikes)), "voltages": voltages, "calcium": calcium, "field": field}))
