"""The parts of a config that the importer writes. The manual gives the meaning of each key.

A `str` is a name, a formula, or a quantity with its unit.
"""

from typing import NotRequired, TypedDict

Transition = TypedDict("Transition", {"from": str, "to": str, "forward": str | int, "backward": str | int})


class Gate(TypedDict, total=False):
    power: float
    alpha: str
    beta: str
    instant: bool
    steady: str | int
    tau: str
    open: list[str]
    transitions: list[Transition]


class Channel(TypedDict, total=False):
    conductance: str | int
    reversal: str | int
    current: str
    gates: dict[str, Gate]


class State(TypedDict, total=False):
    derivative: str
    initial: str | int
    min: float


class Filter(TypedDict):
    tau: str
    input: str


class Section(TypedDict, total=False):
    parent: str
    region: str
    compartments: int
    points: list[list[float]]


class Morphology(TypedDict):
    sections: dict[str, Section]


class Cell(TypedDict, total=False):
    extends: str
    capacitance: str
    resistivity: str
    parameters: dict[str, str]
    define: dict[str, str]
    channels: dict[str, Channel]
    filters: dict[str, Filter]
    states: dict[str, State]
    regions: dict[str, dict[str, str]]
    morphology: Morphology


class Spike(TypedDict, total=False):
    threshold: str
    reset: dict[str, str]
    refractory: str
    at: str


class Signal(TypedDict):
    expression: str
    unit: NotRequired[str]


class Population(TypedDict, total=False):
    size: int
    cell: str
    area: str
    initial: dict[str, str | int]
    spike: Spike
    poisson: str | Signal
    spike_times: list[list[str]]


class ShortTerm(TypedDict):
    use: float
    depression: str
    facilitation: str | int


class Synapse(TypedDict, total=False):
    kind: str
    tau: str
    rise: str
    decay: str
    reversal: str
    current_based: bool
    block: str
    short_term: ShortTerm
    opening: str
    closing: str


class Pairs(TypedDict):
    pairs: list[list[int]]


class Projection(TypedDict, total=False):
    source: str
    target: str
    synapse: str
    source_at: str
    at: str
    connect: Pairs
    weight: str | list[str]
    delay: str | list[str]


class Poisson(TypedDict):
    rate: str
    synapse: str
    weight: str


class Clamp(TypedDict):
    voltage: str
    resistance: str


class Input(TypedDict, total=False):
    target: str
    at: str
    cells: list[int]
    current: str | Signal
    poisson: Poisson
    clamp: Clamp
    start: str
    stop: str


class Network(TypedDict, total=False):
    cells: dict[str, Cell]
    populations: dict[str, Population]
    synapses: dict[str, Synapse]
    projections: list[Projection]
    inputs: list[Input]


class Run(TypedDict):
    duration: str
    dt: str
    seed: NotRequired[int]


class Trace(TypedDict):
    population: str
    variables: list[str]
    cells: list[int]
    at: NotRequired[list[str]]


class Record(TypedDict):
    traces: list[Trace]


class Config(TypedDict):
    network: Network
    run: NotRequired[Run]
    record: NotRequired[Record]
