"""Jaxley with Crank-Nicolson, under jit and vmap and with JAX's disk cache. The method is cma or adam."""

import importlib.metadata
import itertools
from typing import Any

import classic_fit as fit
import cma
import jax

watch = fit.Watch(importlib.metadata.version("jaxley"))
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_compilation_cache_dir", str(watch.folder / "jax"))
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
import jax.numpy as jnp  # noqa: E402
import jaxley as jx  # noqa: E402
import numpy as np  # noqa: E402
import optax  # noqa: E402
from jaxley.channels import HH  # noqa: E402

_SIDE_BY_SIDE = 8  # candidates, or starts of Adam
_STEPS = 200  # before Adam starts anew

cell = jx.Compartment()
cell.insert(HH())
for name, value in {"length": 10.0, "radius": 5.0, "HH_eLeak": -54.4, "v": fit.REST}.items():
    cell.set(name, value)
cell.init_states()
cell.record("v", verbose=False)
middles = (np.arange(round(fit.DURATION / fit.DT)) + 0.5) * fit.DT
currents = np.outer(fit.LEVELS, (middles > fit.START) & (middles < fit.STOP)) * np.pi * 100 * 1e-5  # nA


def loss(point: Any) -> Any:
    values = None
    for name, value in zip(("HH_gNa", "HH_gK", "HH_gLeak"), fit.conductances(point) / 1000, strict=True):
        values = cell.data_set(name, value, values)

    def sweep(current: Any) -> Any:
        stimulus = cell.data_stimulate(current)
        return jx.integrate(cell, param_state=values, data_stimuli=stimulus, delta_t=fit.DT, solver="crank_nicolson")[0]

    voltages = jax.vmap(sweep)(currents)[:, :: round(fit.INTERVAL / fit.DT)]
    return jnp.sqrt(jnp.mean((voltages[:, : watch.voltages.shape[1]] - watch.voltages) ** 2)) / watch.range


losses = jax.jit(jax.vmap(loss))
slopes = jax.jit(jax.vmap(jax.value_and_grad(loss)))


def seen_losses(points: Any) -> Any:
    values = np.array(losses(points))
    watch.see(np.nanmin(values))
    return values


def by_cma(random: np.random.Generator) -> None:
    survey = random.random((fit.SURVEY // _SIDE_BY_SIDE, _SIDE_BY_SIDE, 3))
    start = survey.reshape(-1, 3)[np.argmin([seen_losses(points) for points in survey])]
    options = {"bounds": [0, 1], "seed": int(random.integers(1, 2**31)), "verbose": -9, "tolx": 0.002}
    strategy = cma.CMAEvolutionStrategy(start, 0.2, options | {"popsize": _SIDE_BY_SIDE})
    while not strategy.stop():
        points = strategy.ask()
        strategy.tell(points, seen_losses(np.array(points)).tolist())


def by_adam(random: np.random.Generator) -> None:
    optimiser = optax.adam(optax.cosine_decay_schedule(0.03, _STEPS))
    points = jnp.array(random.random((_SIDE_BY_SIDE, 3)))
    state = optimiser.init(points)
    for _ in range(_STEPS):
        values, gradients = slopes(points)
        watch.see(np.nanmin(values))
        directions = gradients / jnp.linalg.norm(gradients, axis=1, keepdims=True)  # spikes make their size erratic
        moves, state = optimiser.update(jnp.nan_to_num(directions), state)
        points = jnp.clip(points + moves, 0, 1)


for restart in itertools.count():
    {"cma": by_cma, "adam": by_adam}[watch.request["method"]](np.random.default_rng([watch.request["seed"], restart]))
