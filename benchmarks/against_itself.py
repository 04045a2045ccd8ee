"""The cases in which hhstream is compared with itself."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import yaml

import hhstream
from benchmarks import networks
from benchmarks.measuring import (
    cell_step_timer,
    figure,
    hhstream_command,
    interleaved,
    output_of,
    peak_megabytes,
    ratio,
    spread,
    table,
)

_HEADERS = ["case", "ns a cell-step", "compared with", "ratio of times"]


def _config(network: Any, duration: float = 1, record: Any = None, **run: Any) -> dict[str, Any]:
    return {"network": network, "run": {"duration": duration, "dt": 0.1, "threads": 1, **run}, "record": record}


def _write(folder: str, config: dict[str, Any]) -> Path:
    (path := Path(folder) / "config.yaml").write_text(yaml.safe_dump(config, sort_keys=False))
    return path


def _cells(network: Any) -> int:
    return sum(population["size"] for population in network["populations"].values())


def _timer(advance: Callable[[float], Any], cells: int, dt: float, steps: int) -> Callable[[], float]:
    """Return what measures a cell-step, once the network's start is over."""
    advance(max(steps * dt, 40))
    return cell_step_timer(partial(advance, steps * dt), cells * steps)


def stepping(network: Any, steps: int, **run: Any) -> Callable[[], float]:
    config = _config(network, **run)
    return _timer(hhstream.Simulation(config).advance, _cells(network), config["run"]["dt"], steps)


def _pairs(contenders: dict[str, Callable[[], float]], pairs: list[tuple[str, str]], rounds: int) -> str:
    """Short runs, many times over: each pair then sees nearly the same load."""
    samples = interleaved(contenders, 5 * rounds)
    return table(_HEADERS, [[a, spread(samples[a]), b, ratio(samples[a], samples[b])] for a, b in pairs])


def features(rounds: int, figures: Path) -> str:
    """What a feature costs, on 4000 cells at dt 0.1 ms and one thread."""
    extras: dict[str, Any] = {"textbook rates": {"textbook": True}, "noise": {"noise": {"sd": 1, "tau": 2}}}
    extras |= {
        f"Poisson input at {rate}": {"poisson": {"rate": rate, "synapse": "ampa", "weight": 1e-4}}
        for rate in ("1 kHz", "20 kHz")
    }
    contenders, pairs = {}, []
    for precision in ("float64", "float32"):
        for name, extra in ({"plain cells": {}} | extras).items():
            contenders[f"{name}, {precision}"] = stepping(networks.axons(**extra), 2000, precision=precision)
        contenders[f"COBAHH, {precision}"] = stepping(networks.cobahh(), 3000, precision=precision)
        contenders[f"50 populations of 80, {precision}"] = stepping(networks.split_cobahh(), 3000, precision=precision)
        pairs += [(f"{name}, {precision}", f"plain cells, {precision}") for name in extras]
        pairs.append((f"50 populations of 80, {precision}", f"COBAHH, {precision}"))
    contenders["COBAHH through PyNN"] = _timer(networks.pynn_cobahh().run, 4000, 0.1, 3000)
    single = interleaved({0: stepping(networks.axons(1), 200_000, dt=0.025)}, 5 * rounds)[0]
    text = _pairs(contenders, [*pairs, ("COBAHH through PyNN", "COBAHH, float64")], rounds)
    return f"{text}\n\nOne cell at dt 0.025 ms runs {spread(25_000 / single)} times faster than real time."


def _side_by_side(timers: list[Callable[[], float]]) -> float:
    """Run separate simulations at once. With work shared out evenly, the slower one sets the pace."""
    with ThreadPoolExecutor(len(timers)) as pool:
        return max(pool.map(lambda timer: timer(), timers)) / len(timers)


def threads(rounds: int, figures: Path) -> str:
    """Two threads, and `threads: auto`, against one thread."""
    cases = {
        "100,000 cells": (networks.cobahh(100_000), 200),
        "COBAHH": (networks.cobahh(), 3000),
        "one cell": (networks.axons(1), 100_000),
    }
    rows = []
    for busy in (False, True):
        for name, (network, steps) in list(cases.items())[busy : 3 - busy]:
            contenders = {count: stepping(network, steps, threads=count) for count in (1, 2, "auto")}
            if _cells(network) > 1 and not busy:
                contenders["separate"] = partial(_side_by_side, [contenders[1], stepping(network, steps)])
            loads = [
                subprocess.Popen([sys.executable, "-c", "while True: pass"])
                for _ in range(busy * (os.cpu_count() or 1))
            ]
            try:
                samples = interleaved(contenders, (50 if busy else 15) * rounds)  # the scheduler adds much noise
            finally:
                for load in loads:
                    load.kill()
                    load.wait()
            rows.append(
                [
                    name + ", with every core busy" * busy,
                    spread(samples[1]),
                    *(ratio(samples[1], samples[n]) if n in samples else "" for n in (2, "auto", "separate")),
                ]
            )
    speed_ups = [f"speed-up, {kind}" for kind in ("two threads", "auto", "two separate runs")]
    return table(["network", "ns a cell-step, one thread", *speed_ups], rows)


def _bytes_a_connection(network: Any) -> float:
    from hhstream.config.loading import load_config
    from hhstream.network.build import build_network

    pathways = build_network(load_config(_config(network))).pathways
    return sum(pathway.nbytes for pathway in pathways) / sum(len(pathway.targets) for pathway in pathways)


def scale(rounds: int, figures: Path) -> str:
    """COBAHH grown to a million cells with 80 inputs each, on one thread."""
    sizes, contenders = (4000, 100_000, 1_000_000), {}
    for cells in sizes:
        network = networks.cobahh(cells)
        contenders[cells, "step"] = stepping(network, 100_000_000 // cells)
        contenders[cells, "build"] = cell_step_timer(partial(hhstream.Simulation, _config(network)), cells)
    samples = interleaved(contenders, 2 * rounds + 1)
    rows = []
    for cells in sizes:
        step, build = samples[cells, "step"], samples[cells, "build"]
        columns = [spread(step), ratio(step, samples[4000, "step"]), spread(build * cells / 1e9), ratio(build, step)]
        rows.append([f"{cells:,}", *columns])
    own = {"weight": {"uniform": {"low": 0, "high": 1}}, "delay": {"uniform": {"low": 0.1, "high": 1}}}
    shared, separate = (_bytes_a_connection(networks.cobahh(100_000, **changes)) for changes in ({}, own))
    text = table(["cells", "ns a cell-step", "× 4000 cells", "build (s)", "build (steps)"], rows)
    stored = f"{shared:.1f} bytes with one weight and delay, and {separate:.1f} with its own"
    return f"{text}\n\nA connection takes {stored}, row indices included."


def recording(rounds: int, figures: Path) -> str:
    """COBAHH for 1 s into a file, on one thread."""

    def measure(record: Any) -> float:
        with tempfile.TemporaryDirectory() as folder:
            config = _write(folder, _config(networks.cobahh(), 1000, record))
            return json.loads(output_of(hhstream_command("run", config, "--json"), cwd=folder))["ns_per_cell_step"]

    everything = {"traces": [{"population": name} for name in ("exc", "inh")]}
    contenders: Any = {
        "no voltage": partial(measure, None),
        "every voltage at every step": partial(measure, everything),
    }
    return _pairs(contenders, [("every voltage at every step", "no voltage")], (rounds + 2) // 3)


def memory(rounds: int, figures: Path) -> str:
    """Peak memory of whole commands. The runs record all spikes, and 450 voltages at every step."""
    record = {"traces": [{"population": "exc", "cells": "0:450"}]}
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for seconds in (1, 100):
            config = _write(
                folder, _config(networks.cobahh(), 1000 * seconds, record, threads="auto", precision="float32")
            )
            for _ in range(2 if seconds == 1 else 1):  # the first may compile
                began, peak = (
                    time.perf_counter(),
                    peak_megabytes(hhstream_command("run", config, "--force"), cwd=folder),
                )
            rows.append([f"run COBAHH for {seconds} s", figure(peak), figure(time.perf_counter() - began)])
        with hhstream.load(Path(folder) / "config.h5") as result:
            spikes = sum(len(result._spike_store(name)) for name in result.recorded_spikes)
        content = f"{(Path(folder) / 'config.h5').stat().st_size / 1e9:.1f} GB, {spikes / 1e6:.0f} million spikes"
        for action in ("analyze", "plot"):
            began, peak = time.perf_counter(), peak_megabytes(hhstream_command(action, "config.h5"), cwd=folder)
            rows.append([f"{action} that result ({content})", figure(peak), figure(time.perf_counter() - began)])
    return table(["command", "peak memory (MB)", "seconds"], rows)


def mpi(rounds: int, figures: Path) -> str:
    """200,000 cells with a delay of 1 ms, for 500 ms into a file, on one thread in each rank."""
    launcher = shutil.which("mpiexec", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    if not launcher:
        return "Not measured: there is no mpiexec."
    peaks = {}

    def measure(ranks: int, cells: int = 200_000) -> float:
        with tempfile.TemporaryDirectory() as folder:
            config = _write(folder, _config(networks.cobahh(cells, delay=1), 500))
            shell = ["sh", "-c", '"$@" > summary.json', "sh", launcher, "-n", ranks]
            peaks[ranks, cells] = peak_megabytes([*shell, *hhstream_command("run", config, "--json")], cwd=folder)
            return json.loads((Path(folder) / "summary.json").read_text())["ns_per_cell_step"]

    for ranks in (1, 2) * 2:  # a tiny network shows what the program itself takes, once it is compiled
        measure(ranks, 200)
    samples = interleaved({ranks: partial(measure, ranks) for ranks in (1, 2)}, rounds)
    held = {ranks: peaks[ranks, 200_000] - peaks[ranks, 200] for ranks in samples}
    rows = [
        [ranks, spread(x), ratio(samples[1], x), figure(held[ranks]), f"{held[ranks] / held[1]:.0%}"]
        for ranks, x in samples.items()
    ]
    return table(
        ["ranks", "ns a cell-step", "speed-up", "peak MB of the largest rank, above an empty run", "share"], rows
    )


def gpu(rounds: int, figures: Path) -> str:
    """The GPU against all cores of the CPU."""
    contenders, pairs = {}, []
    for cells, steps in [(4000, 3000), (1_000_000, 100)]:
        for precision in ("float64", "float32"):
            pairs.append((f"{cells:,} cells, {precision}, cpu", f"{cells:,} cells, {precision}, gpu"))
            for name in reversed(pairs[-1]):
                try:
                    contenders[name] = stepping(
                        networks.cobahh(cells), steps, precision=precision, backend=name[-3:], threads="auto"
                    )
                except hhstream.InputError as error:
                    return f"Not measured: {error}"
    return _pairs(contenders, pairs, rounds)
