"""The fit of benchmarks/fits/classic.yaml, as every contender gets it, and the watch that times them."""

import json
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np

TRUE = np.array([120, 36, 0.3])  # mS/cm2: sodium, potassium and leak
LOWS = np.array([30, 10, 0.05])
HIGHS = np.array([400, 120, 2])
LEVELS = (-3, 4, 7, 15)  # uA/cm2
START, STOP, DURATION = 20.0, 120.0, 150.0  # ms
INTERVAL, DT = 0.1, 0.025  # ms
NOISE = 1.0  # mV
REST = -65.0  # mV
SURVEY = 64  # random points, from the best of which a CMA-ES starts, as that of hhstream does
_NEAR_THE_NOISE = 1.05  # a loss within this factor of the noise's own is the goal
_MOST_SECONDS = 90


def conductances(points: Any) -> Any:
    """Map the unit cube to the ranges, by equal ratios."""
    return LOWS * (HIGHS / LOWS) ** points


class Watch:
    """Ends the process once a loss reaches the goal, and prints the CPU time since Python started."""

    def __init__(self, version: str) -> None:
        self.request = json.loads(sys.argv[1])
        self.version = version
        self.folder = Path(self.request["folder"])
        self.voltages = np.load(self.folder / "classic.npy")  # [sweeps, samples]
        self.range = np.ptp(self.voltages)
        self.first: float | None = None

    def see(self, loss: float) -> None:
        """Take note of an rms error over the data's range."""
        now = time.process_time()
        self.first = self.first or now
        reached = bool(loss <= _NEAR_THE_NOISE * NOISE / self.range)
        if reached or now > _MOST_SECONDS:
            reply = {"seconds": now, "searching": now - self.first, "reached": reached, "version": self.version}
            print("\n" + json.dumps(reply))
            sys.exit()
