"""What a comparison runs: its methods, its steps, the step of its reference, and how much of the run."""

import math
from collections.abc import Iterable

from hhstream.analysis.comparing import tolerance as search
from hhstream.analysis.comparing.reference import LONGEST_SPIKING_STEP
from hhstream.analysis.comparing.trials import REFINED, Trials
from hhstream.config.loading import Config
from hhstream.config.schema import METHODS
from hhstream.config.units import with_shared_unit
from hhstream.errors import InputError, suggest
from hhstream.model.stepping.methods import is_staggered
from hhstream.results.result import time_in_ms

StepsLike = float | str | Iterable[float | str] | None
MethodsLike = str | Iterable[str] | None


_CELL_STEPS = 1e8  # the most that the reference takes by default; a longer run is compared over its start
_SHORTEST_DURATION = 100.0  # ms
_STEP_FACTORS = (2, 1, 0.5, 0.25)  # the default steps, as multiples of the config's


def _listed(given: StepsLike) -> list[float | str]:
    """Return the items of an argument that is one value, several, or a text such as "0.1, 0.05 ms"."""
    if given is None:
        return []
    if isinstance(given, str):
        return list(with_shared_unit([part.strip() for part in given.split(",")]))
    return list(given) if isinstance(given, Iterable) else [given]


def own_methods(config: Config) -> list[str]:
    """Return the config's method, and then REFINED if the config refines its steps."""
    return [config.run.method, REFINED] if config.run.refine else [config.run.method]


def read_methods(method: MethodsLike) -> list[str]:
    """Return the methods that the user named, each once."""
    methods = list(dict.fromkeys(map(str, _listed(method))))
    for name in methods:
        if name not in (*METHODS, REFINED):
            raise InputError(f"method: unknown method '{name}'. {suggest(name, [*METHODS, REFINED])}")
    return methods


def read_steps(dt: StepsLike) -> list[float]:
    """Return the steps that the user gave, in ms, each once and the longest first."""
    return sorted({time_in_ms(step, "dt") for step in _listed(dt)}, reverse=True)


def default_methods(trials: Trials, *, searching: bool) -> list[str]:
    """Return the config's own methods, or when `searching` for a tolerance, all that suit the network."""
    methods = list(search.DEFAULT_METHODS) if searching else own_methods(trials.config)
    if trials.network.forests:
        methods = [name for name in methods if is_staggered(name) or name == REFINED] or methods
    if searching and not trials.can_refine:
        methods.remove(REFINED)
    return methods


def default_steps(trials: Trials, *, searching: bool) -> list[float]:
    """Return steps around the config's own, or when `searching` for a tolerance, the whole ladder."""
    if searching:
        return search.ladder(trials.config, spiking=bool(trials.spiking))
    return [trials.config.run.dt * factor for factor in _STEP_FACTORS]


def first_reference_step(trials: Trials, steps: list[float], *, on_ladder: bool) -> float:
    """Return the step (ms) of the coarser of the reference's two runs.

    It is half the shortest of `steps`. A search seldom gets to the foot of its ladder, so there it is fixed.
    """
    step = search.LADDER_INTERVAL[bool(trials.spiking)] / 80 if on_ladder else steps[-1] / 2
    if trials.spiking:
        halvings = math.ceil(math.log2(step / LONGEST_SPIKING_STEP) - 1e-9)
        step /= 2 ** max(0, halvings)
    if trials.reference_method != "rk4":
        step /= 2
    return step


def affordable_duration(trials: Trials, reference_dt: float) -> float:
    """Return the trials' duration (ms), or a shorter round one if the reference would take too long."""
    cells = sum(population.size for population in trials.network.populations.values())
    affordable = max(_CELL_STEPS * reference_dt / max(cells, 1), _SHORTEST_DURATION)
    if affordable >= trials.duration:
        return trials.duration
    unit = 10 ** math.floor(math.log10(affordable))
    return affordable // unit * unit
