"""Jaxley, compiled ahead with jax.jit. The method is bwd_euler or crank_nicolson."""

import importlib.metadata
import time
from typing import Any

import jax

jax.config.update("jax_enable_x64", True)
import jaxley as jx  # noqa: E402
import numpy as np  # noqa: E402
import protocol  # noqa: E402
from jaxley.channels import HH  # noqa: E402


def build() -> Any:
    branches = []
    for _, length, diameter, count in protocol.TREE:
        branches.append(branch := jx.Branch(jx.Compartment(), count))
        branch.set("length", length / count)
        branch.set("radius", diameter / 2)
    cell = jx.Cell(branches, [section[0] for section in protocol.TREE])
    cell.insert(HH())
    for name, value in {"axial_resistivity": protocol.RESISTIVITY, "HH_eLeak": -54.4, "v": protocol.REST["v"]}.items():
        cell.set(name, value)
    cell.init_states()
    cell.branch(0).comp(0).record("v", verbose=False)
    return cell


def tree(method: str, cells: int, dt: float, duration: float, **_: Any) -> Any:
    cell = build()

    def simulate(current: Any) -> Any:
        stimulus = cell.branch(0).comp(0).data_stimulate(current)
        return jx.integrate(cell, data_stimuli=stimulus, delta_t=dt, solver=method)[0]

    currents = np.full((cells, round(duration / dt)), protocol.TREE_CURRENT)
    currents, function = (currents, jax.vmap(simulate)) if cells > 1 else (currents[0], simulate)
    compiled = jax.jit(function).lower(currents).compile()
    began = time.perf_counter()
    voltages = np.atleast_2d(compiled(currents))
    seconds = time.perf_counter() - began
    return {"seconds": seconds, "spikes": sum(len(protocol.crossings(v, dt)) for v in voltages)}


def tree_batch(method: str, cells: int, dt: float, duration: float, **_: Any) -> Any:
    """One cell under jax.vmap, with a sodium conductance for each copy. The times are CPU times."""
    began = time.process_time()
    cell = build()
    cell.branch(0).comp(0).stimulate(np.full(round(duration / dt), protocol.TREE_CURRENT), verbose=False)

    def simulate(sodium: Any) -> Any:
        values = cell.data_set("HH_gNa", sodium / 1000, None)
        return jx.integrate(cell, param_state=values, delta_t=dt, solver=method)[0]

    batch = jax.jit(jax.vmap(simulate))
    batch(protocol.sodium_conductances(cells, 0)).block_until_ready()
    ready = time.process_time()
    voltages = np.asarray(batch(protocol.sodium_conductances(cells, 1)))
    times = {"first": ready - began, "seconds": time.process_time() - ready}
    return times | {"spikes": sum(len(protocol.crossings(v, dt)) for v in voltages)}


protocol.serve(importlib.metadata.version("jaxley"), tree=tree, tree_batch=tree_batch)
