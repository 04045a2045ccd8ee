"""Fits to recordings: how long the whole command takes to a good answer, alone and beside peers.

The real recordings are not part of the project. HHSTREAM_RECORDINGS names a folder that has them somewhere in it:
171116sh_0018.abf of swharden/pyABF, and cell-5.zip of CardiacModelling/FourWaysOfFitting.
"""

import json
import os
import shutil
import tempfile
import time
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.integrate import solve_ivp
from scipy.special import exprel

from benchmarks import contenders
from benchmarks.measuring import figure, hhstream_command, on_one_core, output_of, spread, table
from benchmarks.peers import classic_fit

_CONFIGS = Path(__file__).with_name("fits")
_PUBLISHED_HERG_ERROR = 0.0073024  # Clerx et al. (2019), cell 5
_HERG_SEEDS = 10


def _classic_slopes(_: float, state: Any, current: float) -> Any:
    v, m, h, n = state
    opening = np.array([1 / exprel(-(v + 40) / 10), 0.07 * np.exp(-(v + 65) / 20), 0.1 / exprel(-(v + 55) / 10)])
    closing = np.array([4 * np.exp(-(v + 65) / 18), 1 / (1 + np.exp(-(v + 35) / 10)), 0.125 * np.exp(-(v + 65) / 80)])
    ionic = classic_fit.TRUE @ [m**3 * h * (v - 50), n**4 * (v + 77), v + 54.4]
    return [current - ionic, *(opening * (1 - state[1:]) - closing * state[1:])]


def write_classic(folder: Path) -> bool:
    """Solve the classic cell with SciPy's DOP853, after 200 ms at rest, and add noise."""
    times = np.arange(round(classic_fit.DURATION / classic_fit.INTERVAL)) * classic_fit.INTERVAL
    edges = [-200, classic_fit.START, classic_fit.STOP, classic_fit.DURATION]
    random = np.random.default_rng(0)
    rows = []
    for sweep, level in enumerate(classic_fit.LEVELS):
        state = [classic_fit.REST, 0.053, 0.596, 0.318]
        for start, stop, current in zip(edges, edges[1:], (0, level, 0), strict=False):
            options = {"args": (current,), "dense_output": True, "rtol": 1e-8, "atol": 1e-10, "max_step": 0.5}
            solution = solve_ivp(_classic_slopes, (start, stop), state, "DOP853", **options)
            state = solution.y[:, -1]
            inside = times[(times > start - 1e-9) & (times < stop - 1e-9)]
            voltage = solution.sol(inside)[0] + random.normal(0, classic_fit.NOISE, len(inside))
            rows.append(np.column_stack(np.broadcast_arrays(sweep, inside, voltage, current)))
    header = "sweep,time (ms),voltage (mV),current (uA/cm2)"
    np.savetxt(folder / "classic.csv", np.vstack(rows), "%.7g", ",", header=header, comments="")
    np.save(folder / "classic.npy", np.vstack(rows)[:, 2].reshape(len(classic_fit.LEVELS), -1))
    return True


def _real_recording(name: str) -> Path | None:
    folder = os.environ.get("HHSTREAM_RECORDINGS")
    return next(Path(folder).rglob(name), None) if folder else None


def _write_herg(folder: Path) -> bool:
    if archive := _real_recording("cell-5.zip"):
        columns = np.frombuffer(zipfile.ZipFile(archive).read("data.bin"), "<f8").reshape(3, -1)
        header = "time (ms),voltage (mV),current (nA)"
        np.savetxt(folder / "herg.csv", columns.T, "%.10g", ",", header=header, comments="")
    return archive is not None


def _copy_cortical(folder: Path) -> bool:
    if recording := _real_recording("171116sh_0018.abf"):
        shutil.copyfile(recording, folder / recording.name)
    return recording is not None


def _worst_deviation(summary: dict[str, Any]) -> float:
    return float(100 * np.abs(np.array(list(summary["parameters"].values())) / classic_fit.TRUE - 1).max())


def _counts_within_one(summary: dict[str, Any]) -> float:
    counts = [score for score in summary["scores"] if score["held_out"] and score["name"] == "Spikecount"]
    return sum(abs(score["got"] - score["wanted"]) <= 1 for score in counts)


class Case(NamedTuple):
    """`prepare` puts the data into a folder, and returns whether it has them. `judge` takes the command's JSON."""

    prepare: Callable[[Path], bool]
    measure: str
    judge: Callable[[dict[str, Any]], float]
    is_good: Callable[[float], bool]
    seconds: int  # the target


CASES = {
    "classic": Case(write_classic, "the worst of 3 conductances is off by (%)", _worst_deviation, lambda x: x <= 3, 10),
    "herg": Case(
        _write_herg,
        "the error over the published one",
        lambda summary: summary["loss"] / _PUBLISHED_HERG_ERROR,
        lambda x: x <= 1.01,
        30,
    ),
    "cortical": Case(
        _copy_cortical, "of 11 held-out spike counts, within one", _counts_within_one, lambda x: x >= 9, 60
    ),
}


def _cpu_seconds_of_children() -> float:
    return os.times().children_user + os.times().children_system


def measure_fit(name: str, seeds: int) -> list[Any]:
    """Return a case's row. A first, short fit fills the cache of kernels."""
    case = CASES[name]
    with tempfile.TemporaryDirectory() as folder:
        if not case.prepare(Path(folder)):
            return [name, "its recording was not found", *[""] * 5]
        command = hhstream_command("fit", shutil.copy(_CONFIGS / f"{name}.yaml", folder), "--json", "--force")
        output_of([*command, "--evaluations", 100], cwd=folder)
        outcomes, wall, cpu = np.zeros((3, seeds))
        for seed in range(seeds):
            began, used = time.perf_counter(), _cpu_seconds_of_children()
            outcomes[seed] = case.judge(json.loads(output_of([*command, "--seed", seed], cwd=folder)))
            wall[seed], cpu[seed] = time.perf_counter() - began, _cpu_seconds_of_children() - used
    good = f"{sum(map(case.is_good, outcomes))} of {seeds}"
    return [name, case.measure, spread(outcomes), good, spread(cpu), spread(wall), case.seconds]


def fits(rounds: int, figures: Path) -> str:
    """The whole command `hhstream fit`, with its default budget, for several seeds."""
    rows = [measure_fit(name, _HERG_SEEDS if name == "herg" else rounds) for name in CASES]
    return table(["fit", "measure", "value", "seeds that meet the goal", "CPU s", "wall s", "target, wall s"], rows)


def time_to_the_goal(simulator: str, method: str, seed: int, folder: str) -> dict[str, Any]:
    script = contenders.SCRIPTS / f"fit_{simulator.lower()}.py"
    request = json.dumps({"folder": folder, "seed": seed, "method": method})
    printed = output_of([contenders.interpreter(simulator), script, request], preexec_fn=on_one_core)
    reply = json.loads(printed.splitlines()[-1])
    contenders.VERSIONS[simulator] = reply["version"]
    return reply


def fits_against_peers(rounds: int, figures: Path) -> str:
    """CPU time on one core until the loss of the classic fit is within 5% of the noise. Each round is another seed."""
    entrants = [("hhstream", "defaults"), ("BluePyOpt", "cma"), ("Jaxley", "cma"), ("Jaxley", "adam")]
    replies: dict[tuple[str, str], list[dict[str, Any]]] = {entrant: [] for entrant in entrants}
    with tempfile.TemporaryDirectory() as folder:
        write_classic(Path(folder))
        shutil.copy(_CONFIGS / "classic.yaml", folder)
        for seed in range(rounds + 1):  # the first round fills the caches
            for entrant in entrants:
                replies[entrant].append(time_to_the_goal(*entrant, seed, folder))
    times = {
        entrant: np.array([[reply["seconds"], reply["searching"]] for reply in each[1:]]).T
        for entrant, each in replies.items()
    }
    rows = []
    for entrant, (whole, searching) in times.items():
        ratios = np.median(times[entrant], axis=1) / np.median(times[entrants[0]], axis=1)
        reached = f"{sum(reply['reached'] for reply in replies[entrant][1:])} of {rounds}"
        rows.append(
            [", ".join(entrant), reached, spread(whole), figure(ratios[0]), spread(searching), figure(ratios[1])]
        )
    return table(["contender", "reached it", "s from the start", "ratio", "s from the first loss", "ratio"], rows)
