"""The keys of a config and of a network. Each subject has its own file, and its names can be imported from here too.

cell_schema        cell and synapse types
morphology_schema  shapes, places on them, and positions
population_schema  populations
projection_schema  projections and their rules
input_schema       inputs
signal_schema      values that change with time
run_schema         `run` and `record`
fit_schema         `fit`
"""

from typing import Annotated

from hhstream.config.cell_schema import Cell, Synapse
from hhstream.config.fields import AnyQuantity, Functions, Identifier, Name, Section, empty_as
from hhstream.config.input_schema import Clamp, Input, Noise, PoissonDrive, WhiteNoise
from hhstream.config.population_schema import Detector, Population, Rotations, Spike, SpikeFile
from hhstream.config.projection_schema import Connect, PlainRule, Projection, SparseMatrix
from hhstream.config.run_schema import METHODS, REFINING_METHODS, Precision, Record, Refine, Run, Trace
from hhstream.config.signal_schema import VARYING, AnySignal, Pulses, Samples, Signal, TimeExpression

__all__ = [
    "METHODS",
    "REFINING_METHODS",
    "VARYING",
    "AnySignal",
    "Cell",
    "Clamp",
    "Connect",
    "Detector",
    "Input",
    "Network",
    "Noise",
    "PlainRule",
    "PoissonDrive",
    "Population",
    "Precision",
    "Projection",
    "Pulses",
    "Record",
    "Refine",
    "Rotations",
    "Run",
    "Samples",
    "Settings",
    "Signal",
    "SparseMatrix",
    "Spike",
    "SpikeFile",
    "Synapse",
    "TimeExpression",
    "Trace",
    "WhiteNoise",
]


class Network(Section):
    """Populations, the synapses between them and their inputs."""

    parameters: Annotated[dict[Identifier, AnyQuantity], empty_as(dict)] = {}
    functions: Annotated[Functions, empty_as(dict)] = {}
    cells: Annotated[dict[Name, Cell], empty_as(dict)] = {}
    populations: dict[Name, Population]
    synapses: Annotated[dict[Name, Synapse], empty_as(dict)] = {}
    projections: Annotated[list[Projection], empty_as(list)] = []
    inputs: Annotated[list[Input], empty_as(list)] = []


class Settings(Section):
    """An hhstream config."""

    parameters: dict[Identifier, AnyQuantity] = {}  # `loading` moves them into the network, whose own they replace
    network: Network
    run: Run
    record: Annotated[Record, empty_as(dict)] = Record.model_construct()
    fit: object = None  # only a fit reads it, with fit_schema.py, so that other runs do not wait for that schema
