"""hhstream, through its public interface. The time includes collecting the spikes in order."""

import time
from pathlib import Path
from typing import Any

import protocol

import hhstream

CONFIGS = Path(__file__).parents[2] / "configs"


def timed(config: str, method: str, precision: str, dt: float, duration: float, **changes: Any) -> dict[str, Any]:
    run = {"run.method": method, "run.precision": precision, "run.dt": dt, "run.threads": 1, "record.traces": []}
    with hhstream.Simulation(CONFIGS / config, run | changes) as simulation:
        began = time.perf_counter()
        result = simulation.advance(round(duration / dt) * dt)
        seconds = time.perf_counter() - began
    return {"seconds": seconds, "spikes": sum(len(result.spikes(name)) for name in result.populations)}


def uncoupled(case: str, cells: int, folder: str, **settings: Any) -> Any:
    changes = {"populations.axon.size": cells} | (
        {"inputs": [{"target": "axon", "current": 10}]} if case == "driven" else {}
    )
    return timed("hodgkin_huxley.yaml", **settings, **changes)


def cobahh(case: str, cells: int, folder: str, **settings: Any) -> Any:
    return timed("cobahh.yaml", **settings)


def scan(method: str, precision: str, **_: Any) -> Any:
    def spike_times(dt: float) -> Any:
        settings = {"run.method": method, "run.precision": precision, "run.dt": dt}
        try:
            return hhstream.run(CONFIGS / "hodgkin_huxley.yaml", overrides=settings).spikes("axon").times
        except hhstream.SimulationError:
            return []

    return protocol.scan(spike_times)


protocol.serve(hhstream.__version__, driven=uncoupled, tapered=uncoupled, scan=scan, cobahh=cobahh)
