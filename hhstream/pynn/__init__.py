"""A PyNN back end: `import hhstream.pynn as sim`. docs/from-pynn.md lists what it supports."""

from collections.abc import Callable, Iterable
from typing import Any, Literal

from hhstream.errors import needs

needs("pyNN", "pynn")

from pyNN import common, errors, random, space  # noqa: F401
from pyNN.common.control import DEFAULT_MIN_DELAY, DEFAULT_TIMESTEP
from pyNN.connectors import (  # noqa: F401
    AllToAllConnector,
    ArrayConnector,
    CloneConnector,
    CSAConnector,
    DisplacementDependentProbabilityConnector,
    DistanceDependentProbabilityConnector,
    FixedNumberPostConnector,
    FixedNumberPreConnector,
    FixedProbabilityConnector,
    FixedTotalNumberConnector,
    FromFileConnector,
    FromListConnector,
    IndexBasedProbabilityConnector,
    OneToOneConnector,
)
from pyNN.network import Network  # noqa: F401
from pyNN.parameters import Sequence  # noqa: F401
from pyNN.random import NumpyRNG, RandomDistribution  # noqa: F401
from pyNN.recording import get_io
from pyNN.space import Space  # noqa: F401

from hhstream.pynn import simulator
from hhstream.pynn.currents import ACSource, DCSource, NoisyCurrentSource, StepCurrentSource  # noqa: F401
from hhstream.pynn.models import (  # noqa: F401
    CELL_TYPES,
    RULE_PARTS,
    UNAVAILABLE,
    StaticSynapse,
    STDPMechanism,
    TsodyksMarkramSynapse,
)
from hhstream.pynn.populations import Assembly, Population, PopulationView  # noqa: F401
from hhstream.pynn.projections import Projection

globals().update(UNAVAILABLE | CELL_TYPES | RULE_PARTS)
Callback = Callable[[float], float]  # from the present time to that of its next call, in ms


def setup(
    timestep: float = DEFAULT_TIMESTEP, min_delay: float | Literal["auto"] = DEFAULT_MIN_DELAY, **extra_params: Any
) -> int:
    """Start a new simulation. Besides PyNN's own: `rng_seed`, `method`, `precision`, `backend` and `threads`."""
    common.setup(timestep, min_delay, **extra_params)
    simulator.state.start_over(timestep, min_delay, extra_params)
    return 0


def end(compatible_output: bool = True) -> None:
    """Write the files that `record` was given, and release the simulation."""
    for population, variables, filename in simulator.state.write_on_end:
        population.write_data(get_io(filename), variables)
    simulator.state.write_on_end = []
    simulator.state.session.close()


def list_standard_models() -> list[str]:
    return list(CELL_TYPES)


_, _run_until = common.build_run(simulator)


def run_until(time_point: float, callbacks: Iterable[Callback] | None = None) -> float:
    """Simulate up to the step nearest to `time_point` ms. A callback runs at the first step from its wished time."""
    state = simulator.state

    def on_the_grid(callback: Callback) -> Callback:
        return lambda now: state.next_step_from(callback(now))

    return _run_until(round(time_point / state.dt) * state.dt, [on_the_grid(each) for each in callbacks or ()])


def run(simtime: float, callbacks: Iterable[Callback] | None = None) -> float:
    """Simulate `simtime` ms more; see `run_until`."""
    return run_until(simulator.state.t + simtime, callbacks)


def get_min_delay() -> float:
    """Return the limit that `setup` was given, or else the network's shortest delay."""
    return simulator.state.delay_limits()[0]


def get_max_delay() -> float:
    """Return the limit that `setup` was given, or else the network's longest delay."""
    return simulator.state.delay_limits()[1]


run_for = run
reset = common.build_reset(simulator)
initialize = common.initialize
get_current_time, get_time_step, _, _, num_processes, rank = common.build_state_queries(simulator)
create = common.build_create(Population)
connect = common.build_connect(Projection, FixedProbabilityConnector, StaticSynapse)
set = common.set
record = common.build_record(simulator)
