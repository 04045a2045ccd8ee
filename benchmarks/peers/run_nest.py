"""NEST. Its Hodgkin-Huxley cells take adaptive Runge-Kutta steps inside each step of the grid."""

import time
from typing import Any

import nest
import numpy as np
import protocol


def start(dt: float) -> None:
    nest.ResetKernel()
    nest.set_verbosity("M_ERROR")
    nest.SetKernelStatus({"tics_per_ms": 1_000_000, "resolution": dt, "local_num_threads": 1})


def axons(case: str, cells: int, dt: float, duration: float) -> Any:
    """With 100 pF, 100 pA is 1 uA/cm2."""
    start(dt)
    gates = dict(zip(("V_m", "Act_m", "Inact_h", "Act_n"), protocol.REST.values(), strict=True))
    group = nest.Create("hh_psc_alpha", cells, gates | {"E_L": -54.4, "I_e": 1000.0 * (case == "driven")})
    if case != "driven":  # each value arrives a step after its time, and is that of the middle of its step
        times = np.arange(1, round(duration / dt)) * dt
        currents = {
            "amplitude_times": times,
            "amplitude_values": 100 * protocol.drive(times + 1.5 * dt),
            "allow_offgrid_times": True,
        }
        nest.Connect(nest.Create("step_current_generator", params=currents), group, syn_spec={"delay": dt})
    return group


def timed(group: Any, dt: float, duration: float) -> dict[str, Any]:
    recorder = nest.Create("spike_recorder")
    nest.Connect(group, recorder, syn_spec={"delay": dt})
    with nest.RunManager():
        began = time.perf_counter()
        nest.Run(round(duration / dt) * dt)
        return {"seconds": time.perf_counter() - began, "spikes": recorder.n_events}


def uncoupled(case: str, dt: float, duration: float, cells: int, **_: Any) -> Any:
    return timed(axons(case, cells, dt, duration), dt, duration)


def scan(**_: Any) -> Any:
    def spike_times(dt: float) -> Any:
        cell = axons("tapered", 1, dt, 200)
        meter = nest.Create("voltmeter", params={"interval": dt})
        nest.Connect(meter, cell, syn_spec={"delay": dt})
        nest.Connect(cell, recorder := nest.Create("spike_recorder"), syn_spec={"delay": dt})
        nest.Simulate(round(200 / dt) * dt)
        if recorder.n_events != len(protocol.EXACT):  # on a coarse grid, NEST's own detector misses spikes
            return np.empty(0)
        return protocol.crossings(np.array(meter.events["V_m"]), dt, first_time=dt)

    return protocol.scan(spike_times)


def cobahh(dt: float, duration: float, **_: Any) -> Any:
    start(dt)
    cells = nest.Create("hh_cond_exp_traub", 4000, {"t_ref": 3.0})
    cells.V_m = np.random.default_rng(1).normal(-65, 5, 4000)
    for sources, weight in [(cells[:3200], 6.0), (cells[3200:], -67.0)]:
        nest.Connect(sources, cells, {"rule": "pairwise_bernoulli", "p": 0.02}, {"weight": weight, "delay": dt})
    # NEST cannot set conductances, so one volley brings them to their starting values.
    volley = nest.Create("spike_generator", params={"spike_times": [dt]})
    for mean, sd in [(40, 15), (-200, 120)]:
        weights = np.sign(mean) * np.abs(np.random.default_rng(sd).normal(mean, sd, (4000, 1)))
        nest.Connect(volley, cells, syn_spec={"weight": weights, "delay": dt})
    return timed(cells, dt, duration)


protocol.serve(nest.__version__, driven=uncoupled, tapered=uncoupled, scan=scan, cobahh=cobahh)
