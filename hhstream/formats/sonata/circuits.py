"""A SONATA simulation as a config in our own keys. All that stands in its way is reported together."""

import os
from collections.abc import Collection
from pathlib import Path

from hhstream.config.document import Document, from_python
from hhstream.config.places import Origin, Problems
from hhstream.errors import InputError, collected_warnings, warn
from hhstream.formats.formulas import Description
from hhstream.formats.sonata import hdf5_tables as tables
from hhstream.formats.sonata.cells import CellModels, CellSettings
from hhstream.formats.sonata.configs import Components, read_config
from hhstream.formats.sonata.inputs import Inputs
from hhstream.formats.sonata.json_files import UNSUPPORTED, Entries
from hhstream.formats.sonata.membranes import Membranes
from hhstream.formats.sonata.mod_files import ModFiles
from hhstream.formats.sonata.node_sets import NodeSets
from hhstream.formats.sonata.nodes import Nodes
from hhstream.formats.sonata.projections import Projections, edge_tables
from hhstream.formats.sonata.reports import Reports
from hhstream.formats.sonata.synapses import SynapseModels

_BMTKS_DL, _BMTKS_THRESHOLD = 20.0, -15.0  # um and mV
_NEURONS_CONDITIONS = {"celsius": 6.3, "v_init": -65.0}
_OF_BMTKS_LOOP = ("nsteps_block", "tsteps_block", "block_run", "overwrite_output_dir")
# NEURON times an IntFire1 exactly, whatever its step. Ours is about a step late, which can reorder the inputs of the
# next cell: SONATA's 300_intfire fires 20 times too often at its own 0.1 ms, and gives NEURON's spikes at 0.005 ms.
_STEP_FOR_INTEGRATORS = 0.005  # ms
_COARSE_FOR_INTEGRATORS = 0.025  # ms; above this, a circuit that also has biophysical cells gets a note


def _run_settings(run: Entries) -> Description:
    if run.number("tstart", 0.0):
        raise (run.place / "tstart").error("a run starts at 0. Shift the inputs instead")
    settings: Description = {"duration": run.number("tstop"), "dt": run.positive("dt")}
    if run.has("random_seed"):
        settings["seed"] = run.get("random_seed")
    return settings


def _step_for(populations: Collection[Nodes], run: Entries) -> float:
    """Return the step in ms. A circuit of IntFire1 alone gets a fine one, since its `dt` means nothing to NEURON."""
    dt = run.positive("dt")
    if dt > _STEP_FOR_INTEGRATORS and not any(nodes.is_biophysical.any() for nodes in populations):
        warn(
            f"{run.place / 'dt'}: NEURON times an IntFire1 exactly at any step. To come near that, the step is "
            f"{_STEP_FOR_INTEGRATORS:g} ms in place of {dt:g}, unless you give --set run.dt"
        )
        return _STEP_FOR_INTEGRATORS
    if dt > _COARSE_FOR_INTEGRATORS and any(
        (nodes.is_simulated & ~nodes.is_biophysical).any() for nodes in populations
    ):
        warn(
            f"{run.place / 'dt'}: an IntFire1 fires about a step late, where NEURON times it exactly. "
            f"That can change a network's rates, so check them with --set run.dt={_STEP_FOR_INTEGRATORS:g}"
        )
    return dt


def _cell_settings(run: Entries, conditions: Entries) -> CellSettings:
    values = {key: conditions.number(key, default) for key, default in _NEURONS_CONDITIONS.items()}
    if values["celsius"] <= -273:
        raise (conditions.place / "celsius").error("this is below absolute zero")
    return CellSettings(run.positive("dL", _BMTKS_DL), run.number("spike_threshold", _BMTKS_THRESHOLD), **values)


def _refuse_the_rest_of(entry: Entries) -> None:
    """`entry` names a file of nodes or of edges."""
    if "populations" in entry.data:
        raise (entry.place / "populations").error(
            f"this is the Blue Brain Project's extension of SONATA, which is not supported. {UNSUPPORTED}"
        )
    entry.accept("name")
    entry.refuse_the_rest()


def _read_nodes(networks: Entries, problems: Problems) -> dict[str, Nodes]:
    populations: dict[str, Nodes] = {}
    for entry in networks.sections("nodes"):
        with problems.collect():
            if not entry.is_enabled():
                continue
            path = entry.file("nodes_file")
            types = entry.file("node_types_file") if entry.has("node_types_file") else None
            for name in tables.population_names(path, "nodes"):
                if name in populations:
                    raise entry.place.error(f"the population '{name}' is in {populations[name].path} too")
                populations[name] = Nodes(path, types, name)
            _refuse_the_rest_of(entry)
    return populations


class _CircuitReader:
    def __init__(self, config: Entries) -> None:
        self.config = config
        self.problems = Problems()
        self.networks = config.section("networks")
        run, conditions = config.section("run"), config.section("conditions")
        with self.problems.collect():
            self.run = _run_settings(run)
        with self.problems.collect():
            settings = _cell_settings(run, conditions)
        with self.problems.collect():
            self.nodes = _read_nodes(self.networks, self.problems)
        self.problems.report()  # nothing else can be checked without these
        if not any(nodes.is_simulated.any() for nodes in self.nodes.values()):
            raise config.place.error("there are no cells to simulate. Name the circuit's config under 'network'")
        self.run["dt"] = _step_for(self.nodes.values(), run)
        with self.problems.collect():
            conditions.refuse_the_rest()
        if any(nodes.is_biophysical.any() for nodes in self.nodes.values()):
            for key, default in _NEURONS_CONDITIONS.items():
                if not conditions.has(key):
                    warn(f"{conditions.place}: there is no '{key}', so it is NEURON's {default:g}")
        run.accept(*_OF_BMTKS_LOOP)
        run.warn_of_the_rest()

        components = Components(config.section("components"))
        mod_files = ModFiles(components.folder("mechanisms_dir"), {"celsius": settings.celsius, "dt": self.run["dt"]})
        membranes = Membranes(mod_files, celsius=settings.celsius, v_init=settings.v_init)
        self.models = CellModels(components, membranes, settings)
        self.synapses = SynapseModels(components, mod_files, membranes.conditions)
        self.projections = Projections(self.nodes, self.synapses)
        self.node_sets = NodeSets(config, self.nodes)

    def _check_the_simulator(self) -> None:
        simulator = self.config.text("target_simulator", "NEURON")
        if simulator.upper() not in ("NEURON", "CORENEURON", "BIONET"):
            raise (self.config.place / "target_simulator").error(
                f"circuits for NEURON run, but not those for {simulator}"
            )

    def _cells(self) -> dict[str, Description]:
        populations = {}
        for name, nodes in self.nodes.items():
            if nodes.is_simulated.any():
                with self.problems.collect():
                    populations[name] = self.models.population(nodes)
        return populations

    def _inputs(self) -> Inputs:
        inputs = Inputs(self.nodes, self.node_sets, self.projections)
        written = self.config.section("inputs")
        for label in written.data:
            with self.problems.collect():
                inputs.add(label, written.section(label))
        return inputs

    def _edges(self, inputs: Inputs) -> list[Description]:
        """As in BMTK, the edges from virtual nodes that have no input are left out."""
        projections = []
        listed: set[tuple[Path, str]] = set()
        for entry in self.networks.sections("edges"):
            with self.problems.collect():
                if not entry.is_enabled():
                    continue
                for table in edge_tables(entry):
                    if (table.path, table.name) in listed:
                        warn(f"{entry.place}: the edges '{table.name}' are listed above too, so each acts twice")
                    listed.add((table.path, table.name))
                    is_simulated = table.source in self.nodes and self.nodes[table.source].is_simulated.any()
                    sources = [table.source] * bool(is_simulated) + inputs.sources_of[table.source]
                    with self.problems.collect():
                        projections += self.projections.of(table, sources)
                _refuse_the_rest_of(entry)
        with self.problems.collect():
            self.networks.refuse_the_rest()
        return projections

    def _traces(self, *, has_cells: bool) -> list[Description]:
        reports = Reports(self.nodes, self.node_sets, self.models, self.run["duration"])
        written = self.config.section("reports")
        for label in written.data:
            with self.problems.collect():
                reports.add(label, written.section(label), has_cells=has_cells)
        return reports.traces

    def read(self) -> Description:
        with self.problems.collect():
            self._check_the_simulator()
        faults_before = len(self.problems.messages)
        cells = self._cells()
        traces = self._traces(has_cells=len(self.problems.messages) == faults_before)
        inputs = self._inputs()
        projections = self._edges(inputs) + inputs.replays
        self.problems.report()
        if self.config.has("output"):
            warn(f"{self.config.place / 'output'}: these files are not written. Spikes and reports go into one result")
        self.config.accept("target_simulator_version")
        self.config.warn_of_the_rest()
        in_use = {projection["synapse"] for projection in projections}
        network = {
            "populations": cells | inputs.sources,
            "synapses": {name: spec for name, spec in self.synapses.types.items() if name in in_use},
            "projections": projections,
            "inputs": inputs.currents,
            "cells": self.models.write(),
        }
        return {
            "run": self.run,
            "record": {"spikes": list(cells), "traces": traces},
            "network": {key: part for key, part in network.items() if part},
        }


def read_circuit(path: Path) -> Document:
    """Return the config of the SONATA simulation in a JSON file. Its paths are absolute."""
    with collected_warnings() as warnings:
        config = read_config(path)
        if not config.has("run"):
            raise InputError(f"{path}: this has no 'run'. Give the config of a simulation, which names the circuit's")
        document = from_python(_CircuitReader(config).read(), "")
    for message in dict.fromkeys(warnings):
        warn(message)
    document.origins[()] = Origin(os.path.normpath(path), path.parent)
    return document
