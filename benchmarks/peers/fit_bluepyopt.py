"""BluePyOpt's CMA-ES on NEURON at second order. The cells are built once, which its own evaluator would not do."""

import importlib.metadata
import itertools

import bluepyopt
import classic_fit as fit
import numpy as np
from bluepyopt.deapext.optimisationsCMA import DEAPOptimisationCMA
from neuron import h

watch = fit.Watch(importlib.metadata.version("bluepyopt"))
h.secondorder = 2
h.dt = fit.DT
context = h.ParallelContext()
context.set_maxstep(10)
cells = []
for level in fit.LEVELS:
    soma = h.Section()
    soma.L = soma.diam = 10
    soma.insert("hh")
    soma.el_hh = -54.4
    electrode = h.IClamp(soma(0.5))
    electrode.delay = fit.START
    electrode.dur = fit.STOP - fit.START
    electrode.amp = level * soma(0.5).area() * 1e-5
    cells.append((soma, electrode, h.Vector().record(soma(0.5)._ref_v)))
h.usetable_hh = 0  # the tables save a sixth of the time, but their error puts the goal out of reach


class Evaluator(bluepyopt.evaluators.Evaluator):
    def __init__(self) -> None:
        parameters = [bluepyopt.parameters.Parameter(name, bounds=[0, 1]) for name in ("na", "k", "leak")]
        super().__init__([bluepyopt.objectives.Objective("rms")], parameters)

    def evaluate_with_lists(self, point: list[float]) -> list[float]:
        for soma, *_ in cells:
            soma.gnabar_hh, soma.gkbar_hh, soma.gl_hh = fit.conductances(np.array(point)) / 1000
        h.finitialize(fit.REST)
        context.psolve(fit.DURATION)
        voltages = np.array([recorded.as_numpy()[:: round(fit.INTERVAL / fit.DT)] for *_, recorded in cells])
        loss = np.sqrt(np.mean((voltages[:, : watch.voltages.shape[1]] - watch.voltages) ** 2)) / watch.range
        watch.see(loss)
        return [loss]

    init_simulator_and_evaluate_with_lists = evaluate_with_lists


for restart in itertools.count():
    seed = 1 + 100 * watch.request["seed"] + restart
    evaluator = Evaluator()
    start = min(np.random.default_rng(seed).random((fit.SURVEY, 3)).tolist(), key=evaluator.evaluate_with_lists)
    DEAPOptimisationCMA(evaluator, seed=seed, centroids=[start]).run(max_ngen=100)
