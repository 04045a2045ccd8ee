"""Scripts of a NEURON user. NEURON holds one model in a process, so test_neuron.py runs each in its own.

The expected values are NEURON's, at a step at which its own error is far below the tolerance.
"""

import sys

import numpy as np
from neuron import h

import hhstream.plugins.neuron as plugin

h.load_file("stdrun.hoc")
h.usetable_hh = 0


def run(dt, duration):
    h.dt, h.steps_per_ms, h.tstop = dt, 1 / dt, duration
    h.run()


def converged(duration, read):
    """NEURON's default method is first order, so extrapolate from two steps."""
    plugin.disable()
    coarse, fine = (run(dt, duration) or read() for dt in (0.001, 0.0005))
    return [2 * np.array(second) - np.array(first) for first, second in zip(coarse, fine, strict=True)]


def detector(segment):
    """NEURON goes on recording after the NetCon is gone."""
    netcon, times = h.NetCon(segment._ref_v, None, sec=segment.sec), h.Vector()
    netcon.threshold = -10
    netcon.record(times)
    return times


def ball(name):
    soma = h.Section(name=name)
    soma.L = soma.diam = 20
    soma.insert("hh")
    return soma


def branched_cell():
    plugin.enable(strict=True, refine=0.003)
    soma, trunk, twig = ball("soma"), h.Section(name="trunk"), h.Section(name="twig")
    trunk.connect(soma(1))
    twig.connect(trunk(0.5), 1)
    for section in (trunk, twig):
        section.L, section.nseg, section.Ra = 150, 5, 120
        section.insert("pas")
        for segment in section:
            segment.diam, segment.cm, segment.pas.e = 2.5 - 1.5 * segment.x, 1 + segment.x, -65
            segment.pas.g = 1e-4 * (1 + segment.x)
    for section in (soma, twig):
        section.insert("markov").insert("stepped")
    twig.insert("shell")
    h.celsius, h.half_stepped, twig(0.3).shell.depth = 12, -30, 0.1
    electrode, counter, counted = h.IClamp(soma(0.5)), h.APCount(soma(0.5)), h.Vector()
    electrode.delay, electrode.dur, electrode.amp, counter.thresh = 2, 100, 0.5, -10
    counter.record(counted)
    place = twig(0.3)
    pointers = [place._ref_v, place._ref_cai, place._ref_eca, place.stepped._ref_open, place.markov._ref_spent]
    vectors = [h.Vector().record(pointer, 1.0) for pointer in pointers]
    clock, unrelated = h.Vector().record(h._ref_t), h.Vector([1, 2, 3])

    def read():
        return [list(counted), [place.v, place.cai, trunk(0.9).v, soma(0.5).hh.n], *(list(x)[:25] for x in vectors)]

    run(0.005, 10)
    h.continuerun(25)
    ours = read()
    np.testing.assert_allclose(clock, np.arange(5001) * 0.005, atol=1e-9)
    assert list(unrelated) == [1, 2, 3] and counter.n == len(counted) >= 2
    electrode.amp = 0
    run(0.005, 10)
    assert len(counted) == 0
    electrode.amp = 0.5
    h.stdinit()
    assert plugin.check().differs is None
    theirs = converged(25, read)
    np.testing.assert_allclose(ours[0], theirs[0], atol=0.003)
    for mine, expected in zip(ours[1:], theirs[1:], strict=True):
        np.testing.assert_allclose(mine, expected, rtol=0.005)


def network():
    plugin.enable(strict=True, refine=0.003)
    cells, stimulus = [ball(f"cell{n}") for n in range(3)], h.NetStim()
    cells[2].gkbar_hh, cells[2].L = 0.03, 25
    stimulus.start, stimulus.interval, stimulus.number, stimulus.noise = 2, 15, 3, 0.3
    synapses = [h.ExpSyn(cells[0](0.5)), h.Exp2Syn(cells[1](0.5)), h.Exp2Syn(cells[2](0.5))]
    synapses[0].tau, synapses[2].tau2, synapses[2].e = 2, 3, -10
    netcons = [h.NetCon(stimulus, synapses[0], 0, 1, 0.01)]
    netcons += [h.NetCon(cells[n](0.5)._ref_v, synapses[n + 1], -10, 1.5, 0.01, sec=cells[n]) for n in range(2)]
    detectors = [detector(cell(0.5)) for cell in cells]
    electrode, ramp, times = h.IClamp(cells[1](0.5)), h.Vector([0, 0.05, 0, 0]), h.Vector([0, 20, 25, 30])
    electrode.dur = 1e9
    ramp.play(electrode._ref_amp, times, True)

    def read():
        return [list(times) for times in detectors]

    run(0.005, 50)
    ours = read()
    for mine, expected in zip(ours, converged(50, read), strict=True):
        assert len(mine) >= 2
        np.testing.assert_allclose(mine, expected, atol=0.01)


def own_synapses():
    plugin.enable(strict=True, refine=0.003)
    cells, stimuli = [ball(f"cell{n}") for n in range(5)], [h.NetStim() for _ in range(3)]
    for stimulus, start, interval in zip(stimuli, (2, 2.3, 2.55), (17, 17.2, 0.5), strict=True):
        stimulus.start, stimulus.interval, stimulus.number = start, interval, 3
    pulsed, tiring, watcher, sensor = (
        kind(cell(0.5)) for kind, cell in zip((h.Pulsed, h.Tiring, h.Trigger, h.Sensor), cells, strict=False)
    )
    kept = [h.NetCon(stimulus, pulsed, 0, 1, 0.002 + 0.001 * n) for n, stimulus in enumerate(stimuli)]
    kept += [h.NetCon(stimulus, tiring, 0, 0.7, 0.015) for stimulus in stimuli]
    watcher.strength, watcher._ref_source, sensor._ref_source = 0.02, cells[0](0.5)._ref_v, cells[2](0.5)._ref_v
    for own, other in [(3, 4), (4, 3)]:
        kept += [half := h.Half(cells[own](0.5)), electrode := h.IClamp(cells[own](0.5))]
        half._ref_other, electrode.dur, electrode.amp = cells[other](0.5)._ref_v, 1e9, 0.06 * own
    detectors = [detector(cell(0.5)) for cell in cells]

    def read():
        return [list(times) for times in detectors]

    run(0.0125, 50)
    for mine, expected in zip(read(), converged(50, read), strict=True):
        assert len(mine) >= 2
        np.testing.assert_allclose(mine, expected, atol=0.01)


def buffers_and_tables():
    plugin.enable(strict=True, refine=0.003)
    soma = ball("soma")
    soma.insert("markov").insert("buffered").insert("tabled").insert("balanced")
    h.table_slowness_tabled(times := h.Vector([9, 2, 1, 4]), voltages := h.Vector([-70, -50.03, -10, 20]))
    electrode, spikes, place = h.IClamp(soma(0.5)), detector(soma(0.5)), soma(0.5)
    electrode.dur, electrode.amp = 1e9, 0.2

    def read():
        return [list(spikes), [place.cai, place.held_buffered[1], place.loaded_buffered, place.x_tabled]]

    run(0.025, 36)
    ours, theirs = read(), converged(36, read)
    assert len(ours[0]) >= 2 and ours[1][0] > 1.2e-4 and len(times) == len(voltages)
    np.testing.assert_allclose(ours[0], theirs[0], atol=0.01)
    np.testing.assert_allclose(ours[1], theirs[1], rtol=0.003)


def a_difference_is_named():
    soma = ball("soma")
    soma.insert("stepped")
    electrode = h.SEClamp(soma(0.5))
    electrode.dur1, electrode.amp1, electrode.rs = 10, -20, 0.1
    h.finitialize(-65)
    assert plugin.check().differs is None
    from hhstream.plugins.neuron.capture.translations import mechanism_named

    mechanism_named("stepped", is_point_process=False).rates["n"] *= 1.2
    assert plugin.check().differs.startswith("n_stepped in soma")


if __name__ == "__main__":
    globals()[sys.argv[1]]()
