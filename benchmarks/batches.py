"""Batches: against separate runs, against one large network, and against Jaxley."""

import itertools
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

import hhstream
from benchmarks.contenders import Contender
from benchmarks.measuring import ROOT, figure, interleaved, ratio, spread, table

PYLORIC = ROOT / "configs" / "pyloric.yaml"
NAMES = ["populations.ab_pd.parameters.cas.conductance", "populations.ab_pd.parameters.kca.conductance"]
MEMBERS = 1000
_SEPARATE_RUNS = 5  # of the members, which stand for them all
_SHORT = 300.0  # ms. The large network is timed for that long, beside a batch of that length
_TREES, _TREE_DURATION, _TREE_DT = 32, 12.0, 0.025


def _cpu_seconds(action: Callable[[], object]) -> float:
    began = time.process_time()
    action()
    return time.process_time() - began


def _conductances(count: int) -> np.ndarray:
    """[members, NAMES] in mS/cm2, within a quarter of the example's own, so that most members burst."""
    return np.array([6.0, 5.0]) * np.random.default_rng(0).uniform(0.75, 1.25, (count, 2))


def _warm_batch(
    config: Path, names: list[str], values: np.ndarray, settings: dict[str, object]
) -> Callable[[], object]:
    """Return what runs a batch again. Each time, the members pass their values on to their neighbours."""
    batch, turns = hhstream.Batch(config, names, settings), itertools.count(1)
    batch.run(values)
    return lambda: batch.run(np.roll(values, next(turns), axis=0))


def _separate_runs(values: np.ndarray, settings: dict[str, object]) -> float:
    """Return the CPU time of a warm run for each member, from a sample of them."""
    sample = values[:_SEPARATE_RUNS]
    runs = [partial(hhstream.run, PYLORIC, overrides=settings | dict(zip(NAMES, own, strict=True))) for own in sample]
    runs[0]()
    return sum(map(_cpu_seconds, runs)) * len(values) / len(sample)


def _large_network(values: np.ndarray, settings: dict[str, object], duration: float) -> float:
    """Return the CPU time of the steps of one network that holds all the members' cells."""
    sizes = {f"populations.{name}.size": len(values) for name in ("ab_pd", "lp", "py")}
    with hhstream.Simulation(PYLORIC, settings | sizes | dict(zip(NAMES, values.T, strict=True))) as simulation:
        return _cpu_seconds(partial(simulation.advance, duration))


def _pyloric_row(rounds: int, *, refine: bool) -> list[object]:
    values, settings = _conductances(MEMBERS), {"run.threads": 1, "run.refine": refine}
    short_batch = _warm_batch(PYLORIC, NAMES, values, settings | {"run.duration": _SHORT})
    timers = {
        "separate": partial(_separate_runs, values, settings),
        "batch": lambda: _cpu_seconds(lambda: hhstream.Batch(PYLORIC, NAMES, settings).run(values)),
        "short batch": partial(_cpu_seconds, short_batch),
        "large": partial(_large_network, values, settings, _SHORT),
    }
    seconds = interleaved(timers, rounds)
    return [
        "refined, as the example is" if refine else "fixed",
        spread(seconds["batch"]),
        spread(seconds["separate"]),
        ratio(seconds["separate"], seconds["batch"]),
        ratio(seconds["short batch"], seconds["large"]),
    ]


def batch_pyloric(rounds: int, figures: Path) -> str:
    """1000 members of the pyloric example, which differ in two conductances. CPU time on one thread."""
    headers = ["steps", "a batch, with its building (s)", "separate warm runs (s)", "times the batch"]
    headers.append("the batch's steps, times one large network's")
    return table(headers, [_pyloric_row(rounds, refine=refine) for refine in (True, False)])


def batch_again(rounds: int, figures: Path) -> str:
    """What a further run costs besides its steps: the CPU time of a run of two steps, with new values."""
    axon, reversal = ROOT / "configs" / "hodgkin_huxley.yaml", "populations.axon.parameters.leak.reversal"
    cases = {
        "pyloric, two conductances": (PYLORIC, NAMES, _conductances, 0.2),
        "the classic cell, from its own rest": (axon, [reversal], lambda count: np.linspace(-70, -50, count), 0.0625),
    }
    rows = []
    for title, (config, names, values_of, duration) in cases.items():
        row: list[object] = [title]
        for count in (32, MEMBERS):
            again = _warm_batch(config, names, values_of(count), {"run.duration": duration, "run.threads": 1})
            row.append(figure(1000 * np.median([_cpu_seconds(again) for _ in range(10 * rounds)])))
        rows.append(row)
    return table(["batch", "32 members (ms)", f"{MEMBERS} members (ms)"], rows)


def batch_trees(rounds: int, figures: Path) -> str:
    """32 branched cells of 1000 compartments, each with its own sodium conductance, for 12 ms at dt 0.025 ms."""
    contenders = [
        Contender("hhstream", "modified_tustin", cells=_TREES),
        Contender("Jaxley", "bwd_euler", cells=_TREES),
    ]
    replies: dict[Contender, list[dict[str, float]]] = {who: [] for who in contenders}
    for _ in range(rounds):
        for who in contenders:
            replies[who].append(who.ask("tree_batch", _TREE_DT, _TREE_DURATION))
            if replies[who][-1]["spikes"] != _TREES:
                raise RuntimeError(f"{who.label} fired {replies[who][-1]['spikes']} spikes, and not {_TREES}")
    first, again = (
        {who: np.array([reply[key] for reply in own]) for who, own in replies.items()} for key in ("first", "seconds")
    )
    ours = contenders[0]
    rows = [
        [
            who.label,
            spread(first[who]),
            ratio(first[who], first[ours]),
            spread(again[who]),
            ratio(again[who], again[ours]),
        ]
        for who in contenders
    ]
    return table(["simulator", "building and the first run (s)", "times ours", "a further run (s)", "times ours"], rows)
