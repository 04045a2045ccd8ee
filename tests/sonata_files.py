"""A small SONATA circuit that tests can change before they write it."""

import json

import h5py
import numpy as np

# The soma lies off the origin. In NEURON the sections are soma, axon[0..2], dend[0..2] and apic[0].
SWC = """\
1 1 100 50 10 8 -1
2 4 100 58 10 1.2 1
3 4 110 140 20 0.9 2
4 4 120 230 10 0.6 3
5 3 100 42 10 0.8 1
6 3 90 -5 10 0.7 5
7 3 50 -60 30 0.4 6
8 3 110 -30 0 0.5 6
9 2 108 50 10 0.9 1
10 2 130 50 10 0.5 9
11 2 180 70 10 0.3 10
12 2 190 20 40 0.4 10
"""
FIT = {
    "passive": [
        {
            "ra": 120.0,
            "e_pas": -68.0,
            "cm": [
                {"section": name, "cm": cm} for name, cm in {"soma": 1.0, "axon": 1.0, "dend": 2.0, "apic": 1.5}.items()
            ],
        }
    ],
    "conditions": [{"celsius": 10.0, "v_init": -70, "erev": [{"section": "soma", "ena": 53.0, "ek": -80.0}]}],
    "genome": [
        {"section": "soma", "name": "gnabar_hh", "value": "0.25", "mechanism": "hh"},
        *({"section": name, "name": "g_pas", "value": 1e-4, "mechanism": ""} for name in ("soma", "dend", "apic")),
        {"section": "axon", "name": "g_pas", "value": 4e-4, "mechanism": ""},
    ],
}
NEUROML = """\
<neuroml xmlns="http://www.neuroml.org/schema/neuroml2">
  <concentrationModel id="pool" type="pool" segmentGroup="soma" ion="ca" decay="30 ms" gamma="0.02"/>
  <cell id="own">
    <biophysicalProperties id="biophysics">
      <membraneProperties>
        <channelDensity id="gnabar_hh" segmentGroup="soma" ion="na" ionChannel="hh" erev="55 mV" condDensity="0.3"/>
        <channelDensity id="gbar_slow" segmentGroup="soma" ion="k" ionChannel="slow" erev="-82 mV" condDensity="0.02"/>
        <channelDensityNernst id="gbar_cal" segmentGroup="soma" ion="ca" ionChannel="cal" condDensity="0.002"/>
        <channelDensity id="leak" segmentGroup="all" ion="non_specific" ionChannel="pas" erev="-66" condDensity="1e-4"/>
        <specificCapacitance segmentGroup="all" value="1.2 uF_per_cm2"/>
      </membraneProperties>
      <intracellularProperties><resistivity segmentGroup="all" value="90 ohm_cm"/></intracellularProperties>
    </biophysicalProperties>
  </cell>
</neuroml>
"""
MOD_FILES = {
    "pool": """
NEURON { SUFFIX pool  USEION ca READ ica WRITE cai  RANGE decay, gamma }
PARAMETER { decay = 80  gamma = 0.05 }
ASSIGNED { ica }
STATE { cai }
INITIAL { cai = 2e-4 }
BREAKPOINT { SOLVE states METHOD cnexp }
DERIVATIVE states { cai' = -gamma * ica - (cai - 1e-4) / decay }
""",
    "cal": """
NEURON { SUFFIX cal  USEION ca READ eca WRITE ica  RANGE gbar }
PARAMETER { gbar = 1e-5 }
ASSIGNED { v eca ica }
STATE { m }
INITIAL { m = 1 / (1 + exp(-(v + 15) / 6)) }
BREAKPOINT { SOLVE states METHOD cnexp  ica = gbar * m * (v - eca) }
DERIVATIVE states { m' = (1 / (1 + exp(-(v + 15) / 6)) - m) / 1.5 }
""",
    "slow": """
NEURON { SUFFIX slow  USEION k READ ek WRITE ik  USEION ca READ cai  RANGE gbar }
PARAMETER { gbar = 1e-5 }
ASSIGNED { v ek ik cai }
STATE { z }
INITIAL { z = cai / (cai + 0.02) }
BREAKPOINT { SOLVE states METHOD cnexp  ik = gbar * z * (v - ek) }
DERIVATIVE states { z' = (cai / (cai + 0.02) - z) / 4 }
""",
    "tiring": """
NEURON { POINT_PROCESS tiring  RANGE e, tau, use  NONSPECIFIC_CURRENT i }
PARAMETER { e = -10  tau = 5  use = 0.1 }
ASSIGNED { v i }
STATE { g ready }
INITIAL { g = 0  ready = 1 }
BREAKPOINT { SOLVE states METHOD cnexp  i = g * (v - e) }
DERIVATIVE states { g' = -g / tau  ready' = (1 - ready) / 50 }
NET_RECEIVE(weight) { g = g + weight * ready  ready = ready * (1 - use) }
""",
}
FAST = {"tau1": 0.5, "tau2": 3.0, "erev": 0.0}
BIOPHYSICAL = {
    "model_type": "biophysical",
    "model_template": "ctdb:Biophys1.hoc",
    "model_processing": "aibs_perisomatic",
    "morphology": "shape",
    "dynamics_params": "own_fit.json",
}
INTEGRATOR = {"model_type": "point_neuron", "model_template": "nrn:IntFire1", "dynamics_params": "integrator.json"}
INPUT_TIMES = {0: [2.0, 14.3, 17.1, 31.0], 1: [6.2, 22.7], 2: [40.4]}


def write_table(path, rows):
    columns = list(dict.fromkeys(key for row in rows for key in row))
    lines = [" ".join(columns)]
    for row in rows:
        texts = [str(row.get(key, "NULL")) for key in columns]
        lines.append(" ".join(f'"{text}"' if " " in text else text for text in texts))
    path.write_text("\n".join(lines) + "\n")


def write_rows(population, kind, rows, shared):
    """Rows with the same keys share a group, in which they lie in reverse. The keys `shared` stay outside."""
    for key in shared:
        population[key] = np.array([row[key] for row in rows], np.int64)
    layouts = [tuple(key for key in row if key not in shared) for row in rows]
    distinct = list(dict.fromkeys(layouts))
    indices = np.zeros(len(rows), np.int64)
    for number, layout in enumerate(distinct):
        members = [row for row, own in enumerate(layouts) if own == layout][::-1]
        indices[members] = range(len(members))
        group = population.create_group(str(number))
        for key in layout:
            group[key] = [rows[row][key] for row in members]
    population[f"{kind}_group_id"] = np.array([distinct.index(layout) for layout in layouts], np.int64)
    population[f"{kind}_group_index"] = indices


def node(node_id, node_type_id, **attributes):
    return {"node_id": node_id, "node_type_id": node_type_id, **attributes}


def edge(source, target, edge_type_id, section=None, position=None, **attributes):
    place = {} if section is None else {"afferent_section_id": section, "afferent_section_pos": position}
    return {"source_node_id": source, "target_node_id": target, "edge_type_id": edge_type_id, **place, **attributes}


class Circuit:
    """Three virtual nodes, `drive`, act on one biophysical cell of `cells`."""

    def __init__(self, folder):
        self.folder = folder
        self.node_types = {1: {**BIOPHYSICAL, "kind": "stubbed"}}
        self.nodes = [node(0, 1)]
        self.edge_types = {1: {"model_template": "Exp2Syn", "dynamics_params": "fast.json", "delay": 1.5}}
        self.edges = {"drive": [edge(0, 0, 1, 2, 0.3, syn_weight=0.02)]}  # by source
        self.spikes = dict(INPUT_TIMES)
        self.files = {
            "shape.swc": SWC,
            "own_fit.json": json.loads(json.dumps(FIT)),
            "own.nml": NEUROML,
            "fast.json": dict(FAST),
            "integrator.json": {"tau": 0.012, "refrac": 0.003},
            **{f"modfiles/{name}.mod": text for name, text in MOD_FILES.items()},
        }
        self.simulation = {
            "manifest": {"$BASE": "${configdir}", "$INPUTS": "$BASE"},
            "network": "$BASE/circuit/circuit_config.json",
            "run": {"tstop": 50.0, "dt": 0.025, "dL": 20.0, "spike_threshold": -15},
            "conditions": {"celsius": 10.0, "v_init": -70.0},
            "inputs": {
                "drive": {"input_type": "spikes", "module": "h5", "input_file": "$INPUTS/in.h5", "node_set": "drive"}
            },
            "reports": {},
        }

    def _write_nodes(self, folder):
        write_table(folder / "cells.csv", [{"node_type_id": key, **row} for key, row in self.node_types.items()])
        write_table(folder / "drive.csv", [{"node_type_id": 1, "model_type": "virtual"}])
        drive = [node(number, 1, tuning_angle=70.0 * number) for number in range(3)]
        for name, rows in (("cells", self.nodes), ("drive", drive)):
            with h5py.File(folder / f"{name}.h5", "w") as file:
                write_rows(file.create_group(f"nodes/{name}"), "node", rows, ("node_id", "node_type_id"))

    def _write_edges(self, folder):
        write_table(folder / "edges.csv", [{"edge_type_id": key, **row} for key, row in self.edge_types.items()])
        with h5py.File(folder / "edges.h5", "w") as file:
            file.create_group("edges")
            for source, rows in self.edges.items():
                population = file.create_group(f"edges/{source}_to_cells")
                write_rows(population, "edge", rows, ("source_node_id", "target_node_id", "edge_type_id"))
                population["source_node_id"].attrs["node_population"] = source
                population["target_node_id"].attrs["node_population"] = "cells"

    def write(self):
        """Return the path of the simulation's config."""
        folder = self.folder / "circuit"
        (folder / "models" / "modfiles").mkdir(parents=True, exist_ok=True)
        for name, content in self.files.items():
            (folder / "models" / name).write_text(
                content if isinstance(content, str) else json.dumps(content, indent=1)
            )
        self._write_nodes(folder)
        self._write_edges(folder)
        with h5py.File(self.folder / "in.h5", "w") as file:
            file["spikes/drive/timestamps"] = [time for times in self.spikes.values() for time in times]
            file["spikes/drive/node_ids"] = [source for source, times in self.spikes.items() for _ in times]
        kinds = ("morphologies", "synaptic_models", "mechanisms", "biophysical_neuron_models", "point_neuron_models")
        circuit = {
            "manifest": {"$MODELS": "./models"},
            "components": {f"{kind}_dir": "$MODELS" for kind in kinds},
            "networks": {
                "nodes": [
                    {"nodes_file": f"{name}.h5", "node_types_file": f"{name}.csv"} for name in ("cells", "drive")
                ],
                "edges": [{"edges_file": "edges.h5", "edge_types_file": "edges.csv"}],
            },
        }
        (folder / "circuit_config.json").write_text(json.dumps(circuit, indent="\t"))
        (self.folder / "simulation_config.json").write_text(json.dumps(self.simulation, indent=1))
        return self.folder / "simulation_config.json"


def clamp(cells, **keys):
    return {"input_type": "current_clamp", "module": "IClamp", "node_set": cells, **keys}


def report(variable, **keys):
    return {"module": "membrane_report", "cells": "all", "variable_name": variable, **keys}


def mixed_circuit(folder):
    """Two biophysical cells and two IntFire1, out of order, with listed and drawn places and edges among them."""
    circuit = Circuit(folder)
    circuit.node_types[2] = {**INTEGRATOR, "kind": "point"}
    circuit.nodes = [node(2, 1, x=40.0), node(0, 1, x=0.0), node(3, 2), node(1, 2)]
    circuit.files["excite.json"] = {"sign": 1}
    circuit.edge_types[2] = circuit.edge_types[1] | {"target_sections": "['basal', 'apical']", "syn_weight": 0.004}
    circuit.edge_types[3] = {"dynamics_params": "excite.json", "delay": 1.0, "syn_weight": 0.6}
    circuit.edges["drive"] += [edge(1, 2, 2, nsyns=6), edge(0, 3, 3, nsyns=1), edge(1, 1, 3, nsyns=2)]
    circuit.edges["cells"] = [edge(3, 2, 1, 0, 0.5, syn_weight=0.02), edge(0, 1, 3, nsyns=2), edge(1, 0, 2, nsyns=4)]
    circuit.simulation["reports"] = {"voltage": report("v", sections="all", dt=0.5)}
    return circuit
