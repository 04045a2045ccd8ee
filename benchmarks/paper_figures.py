"""Figs. 1-6 and 8 of van Hateren (2008), redrawn from our code."""

import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp

import hhstream
from benchmarks.measuring import ROOT, figure, interleaved, table
from hhstream import filters
from hhstream.analysis.drawing.style import COLOURS, MARKERS, figure_to
from hhstream.config.loading import load_config
from hhstream.model.symbolic.evaluation import evaluate
from hhstream.model.symbolic.expression import Symbol
from hhstream.network.build import build_network

_TAU, _PERIOD, _SAMPLES = 16, 16, np.arange(-4, 41)
_OURS = {"color": COLOURS[1], "linestyle": "--"}


def _sinusoid(t: Any) -> Any:
    return 1 + np.sin(2 * np.pi * np.maximum(t, 0) / _PERIOD)


def _input_panel(axes: Any, *, held: bool = False) -> None:
    fine = np.linspace(_SAMPLES[0], _SAMPLES[-1], 900)
    axes.plot(fine, _sinusoid(fine), "k--" if held else "k", linewidth=0.8)
    axes.plot(_SAMPLES, _sinusoid(_SAMPLES), "k.", markersize=4)
    if held:
        axes.step(_SAMPLES, _sinusoid(_SAMPLES), where="post", color=COLOURS[1])
    axes.set(title="the input and its samples" + ", held" * held, xlabel="time (samples)")


def _response_panel(axes: Any, scheme: str) -> None:
    fine = np.linspace(_SAMPLES[0], _SAMPLES[-1], 900)
    exact = solve_ivp(
        lambda t, y: (_sinusoid(t) - y) / _TAU, fine[[0, -1]], [1.0], t_eval=fine, rtol=1e-10, max_step=0.5
    )
    axes.plot(fine, exact.y[0], "k", linewidth=0.8)
    axes.plot(
        _SAMPLES,
        filters.lowpass(_sinusoid(_SAMPLES), _TAU, scheme=scheme),
        "o",
        color=COLOURS[1],
        markersize=3,
        fillstyle="none",
    )
    axes.set(title=f"{scheme}: a delay of {filters.implicit_delay(scheme):g} samples", xlabel="time (samples)")


def _pulse_panel(axes: Any, times: list[float], heights: list[float]) -> None:
    axes.stem([-2, -1, 0, 1, 2], [0, 0, 1, 0, 0], linefmt="k", markerfmt="k.", basefmt="k")
    axes.plot(times, heights, **_OURS)
    axes.set(title="what one sample stands for", xlabel="time (samples)")


def _filter_figures(folder: Path) -> None:
    with figure_to(folder / "paper-1.png") as drawing:
        drawing.set_size_inches(9, 4.2)
        first, *others = drawing.subplots(2, 2).flat
        _input_panel(first)
        for axes, scheme in zip(others, ("forward_euler", "backward_euler", "trapezoidal"), strict=True):
            _response_panel(axes, scheme)
    with figure_to(folder / "paper-2.png") as drawing:
        drawing.set_size_inches(9, 2.3)
        held, pulse, response = drawing.subplots(1, 3, width_ratios=[3, 2, 3])
        _input_panel(held, held=True)
        _pulse_panel(pulse, [-1, -1, 0, 0], [0, 1, 1, 0])
        _response_panel(response, "zoh")
    with figure_to(folder / "paper-3.png") as drawing:
        drawing.set_size_inches(9, 2.3)
        pulse, response = drawing.subplots(1, 2, width_ratios=[2, 5])
        _pulse_panel(pulse, [-1, 0, 1], [0, 1, 0])
        _response_panel(response, "foh")


def _trace(example: str, variable: str, method: str, dt: float, every: float | None = None) -> Any:
    config = load_config(ROOT / "configs" / f"{example}.yaml")
    (population,) = config.network.populations
    record = {"traces": [{"population": population, "variables": [variable], "every": every}], "precision": "float64"}
    return hhstream.run(config, overrides={"run.method": method, "run.dt": dt, "record": record}).trace(
        population, variable
    )


def _rms(values: Any, exact: Any) -> float:
    return float(np.sqrt(np.mean((np.ravel(values) - np.ravel(exact)) ** 2)))


def _slope(steps: list[float], errors: list[float]) -> str:
    return f"{np.log(errors[-2] / errors[-1]) / np.log(steps[-2] / steps[-1]):.1f}"


def _system_figure(
    path: Path, example: str, variable: str, label: str, shown: list[tuple[str, float]], steps: list[float]
) -> list[str]:
    """Draw responses beside the error of each scheme, and return the orders of those errors."""
    with figure_to(path) as drawing:
        drawing.set_size_inches(9, 3.8)
        grid = drawing.add_gridspec(len(shown), 2, width_ratios=[3, 2])
        exact = _trace(example, variable, "rk4", steps[-1])
        for row, (method, dt) in enumerate(shown):
            axes, trace = drawing.add_subplot(grid[row, 0]), _trace(example, variable, method, dt)
            axes.plot(exact.times, exact.values, "k", linewidth=0.8)
            axes.plot(trace.times, trace.values, **_OURS)
            axes.set(title=f"reference (black) and {method} at {dt:g} ms", xlabel="time (ms)", ylabel=label)
        axes, orders = drawing.add_subplot(grid[:, 1]), []
        exact = _trace(example, variable, "rk4", steps[-1] / 2, steps[0]).values
        for scheme, colour, marker in zip(filters.SCHEMES, [*COLOURS, "0.6"], MARKERS, strict=True):
            errors = []
            for dt in steps:
                try:
                    errors.append(_rms(_trace(example, variable, scheme, dt, steps[0]).values, exact))
                except hhstream.SimulationError:
                    errors.append(np.nan)
            axes.loglog(steps, errors, color=colour, marker=marker, markersize=4, fillstyle="none", label=scheme)
            orders.append(_slope(steps, errors))
        axes.set(xlabel="step (ms)", ylabel=f"rms error of {label}")
        drawing.legend(loc="outside right upper")
    return orders


def _rk4_sampling_the_flash(dt: float, every: float) -> Any:
    """Classical RK4 on our diagram, reading the light at each stage's own time, as the paper's does."""
    population = build_network(load_config(ROOT / "configs/horizontal_cell.yaml")).populations["retina"]
    names = list(population.diagram.filters)
    derivatives = [found.derivative for found in population.diagram.filters.values()]

    def slope(t: float, y: Any) -> Any:
        values = {Symbol("state", name): value for name, value in zip(names, y, strict=True)}
        return np.array(evaluate(derivatives, values | {Symbol("input", "light"): 300 if 20 <= t < 60 else 100}))

    y, frames = np.array([population.initial[name] for name in names]), []
    for n in range(round(250 / dt)):
        frames += [y[names.index("horizontal")]] * (n % round(every / dt) == 0)
        k1 = slope(n * dt, y)
        k2 = slope((n + 0.5) * dt, y + dt / 2 * k1)
        k3 = slope((n + 0.5) * dt, y + dt / 2 * k2)
        y = y + dt / 6 * (k1 + 2 * k2 + 2 * k3 + slope((n + 1) * dt, y + dt * k3))
    return frames


def _seconds_a_step(method: str) -> float:
    changes = {"populations.retina.size": 4000, "run.threads": 1}
    row = hhstream.compare(ROOT / "configs/horizontal_cell.yaml", dt=0.125, method=method, overrides=changes).rows[0]
    return row["seconds"] * 0.125 / 250


def _runge_kutta_figure(path: Path, rounds: int) -> str:
    steps = [2.0, 1.0, 0.5, 0.25, 0.125]
    exact = _trace("horizontal_cell", "horizontal", "rk4", 1 / 128, 2)
    runs: dict[str, Callable[[float], Any]] = {
        "modified Tustin": lambda dt: _trace("horizontal_cell", "horizontal", "modified_tustin", dt, 2).values,
        "RK4, light sampled in its stages": lambda dt: _rk4_sampling_the_flash(dt, 2),
        "RK4, light held over each step": lambda dt: _trace("horizontal_cell", "horizontal", "rk4", dt, 2).values,
    }
    errors = {name: [_rms(run(dt), exact.values) for dt in steps] for name, run in runs.items()}
    seconds = interleaved({method: partial(_seconds_a_step, method) for method in ("modified_tustin", "rk4")}, rounds)
    costs = {name: np.median(seconds["rk4" if "RK4" in name else "modified_tustin"]) for name in runs}
    with figure_to(path) as drawing:
        drawing.set_size_inches(9, 3.4)
        response, by_step, by_cost = drawing.subplots(1, 3)
        response.plot(exact.times, exact.values, "k")
        response.axvspan(20, 60, color="0.9")
        response.set(title="the response to the flash", xlabel="time (ms)", ylabel="horizontal cell (mV)")
        for (name, found), marker in zip(errors.items(), MARKERS, strict=False):
            by_step.loglog(steps, found, marker=marker, markersize=4, label=name)
            by_cost.loglog(found, costs[name] * 250 / np.array(steps), marker=marker, markersize=4)
        by_step.set(xlabel="step (ms)", ylabel="rms error (mV)", xticks=steps, xticklabels=map("{:g}".format, steps))
        by_step.minorticks_off()
        by_cost.set(xlabel="rms error (mV)", ylabel="time for 4000 cells (s)")
        drawing.legend(loc="outside upper right", ncols=3)
    rows = [
        [name, f"{found[1]:.1e}", _slope(steps, found), figure(costs[name] / costs["modified Tustin"])]
        for name, found in errors.items()
    ]
    return table(["Fig. 8", "rms error at 1 ms (mV)", "order", "cost of a step"], rows)


def paper(rounds: int, figures: Path) -> str:
    """The paper's figures, and the order of each scheme's error in them."""
    warnings.simplefilter("ignore", hhstream.HHStreamWarning)  # the coarse steps are meant
    _filter_figures(figures)
    coarse, fine, tustin = [2 / 2**n for n in range(7)], [0.5 / 2**n for n in range(10)], "modified_tustin"
    orders = [
        _system_figure(figures / "paper-4.png", "phototransduction", "x", "X", [(tustin, 1)], coarse),
        _system_figure(figures / "paper-5.png", "bleaching", "r", "R", [(tustin, 1)], coarse),
        _system_figure(
            figures / "paper-6.png", "hodgkin_huxley", "v", "v (mV)", [("trapezoidal", 1 / 32), (tustin, 1 / 32)], fine
        ),
    ]
    rows = [[f"`{scheme}`", *found] for scheme, *found in zip(filters.SCHEMES, *orders, strict=True)]
    text = table(["order of the rms error", "Fig. 4", "Fig. 5", "Fig. 6"], rows)
    return f"{text}\n\n{_runge_kutta_figure(figures / 'paper-8.png', rounds)}"
