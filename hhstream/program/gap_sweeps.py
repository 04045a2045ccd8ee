"""How many sweeps it takes to solve for the currents through gap junctions."""

import math

import numpy as np

from hhstream.errors import InputError
from hhstream.model.diagram import GAP
from hhstream.network.parts import Network

_MOST_SWEEPS = 2000


def gap_strength(network: Network, dt: float) -> float:
    """Return the greatest  g dt / C  of any owned cell, where g is the sum of its junctions' conductances."""
    strength = 0.0
    for coupling in network.couplings:
        if coupling.channel == GAP:
            population = network.populations[coupling.target]
            ratio = np.abs(coupling.total) * dt / population.own(population.parameters["capacitance"])
            strength = max(strength, float(np.max(ratio, initial=0)))
    return strength


def sweep_weights(strength: float, dt: float) -> list[float]:
    """Return the weight of each sweep of the Chebyshev iteration that solves for the gap currents.

    The number of sweeps comes from a bound on the coupling, so every thread and process knows it
    without looking at residuals. The error left falls with dt², as the scheme's own does.

    With s the greatest  g dt / C  of any cell, a plain sweep leaves at most the share  r = s / (1 + s)  of the
    error. The weights are  w[1] = 1,  w[2] = 1 / (1 - r²/2)  and then  w[k+1] = 1 / (1 - r² w[k] / 4).
    """
    radius = strength / (1 + strength)
    tolerance = min(1e-4, 1e-2 * dt**2) / (1 + strength)
    shrink = radius / (1 + math.sqrt(1 - radius**2))
    weights = [1.0]
    while 4 * strength * shrink ** len(weights) > tolerance:
        weights.append(1 / (1 - radius**2 * (weights[-1] if len(weights) > 1 else 2) / 4))
        if len(weights) > _MOST_SWEEPS:
            raise InputError(
                f"the gap junctions are too strong for a step of {dt:g} ms: they equalise cells in "
                f"{dt / strength:.2g} ms. Check the weight's unit, or lower run.dt"
            )
    return weights
