"""Scripts that try what the plugin serves, what it hands back, and what it leaves behind.

NEURON holds one model in a process, so test_neuron.py runs each in its own. Each takes its expected values from NEURON,
by doing the same again with the plugin off.
"""

import contextlib
import io
import sys

import numpy as np
import pytest
from neuron import h

import hhstream
import hhstream.plugins.neuron as plugin

h.load_file("stdrun.hoc")
h("ref = 0")  # which hides h.ref, as some published models do
h.usetable_hh = 0
h.dt, h.steps_per_ms = 0.002, 500  # at which NEURON's own error is small


def ball(name="soma"):
    soma = h.Section(name=name)
    soma.L = soma.diam = 20
    soma.insert("hh")
    return soma


def twig(parent, name="twig", nseg=3):
    section = h.Section(name=name)
    section.connect(parent)
    section.L, section.diam, section.nseg, section.Ra = 200, 1.5, nseg, 120
    section.insert("pas")
    section.g_pas, section.e_pas = 2e-4, -65
    return section


def pulse(segment, amplitude=0.3, delay=1, duration=100):
    electrode = h.IClamp(segment)
    electrode.delay, electrode.dur, electrode.amp = delay, duration, amplitude
    return electrode


def on_both(experiment, engines=("hhstream",)):
    """Return what an experiment gives with the plugin and without, once we know who did the first."""
    plugin.enable(quiet=True)
    ours = experiment()
    assert tuple(run.engine for run in plugin.runs()) == tuple(engines), plugin.runs()
    plugin.disable()
    return ours, experiment()


def assert_alike(ours, theirs, share=0.02):
    """Each is a dict of numbers or of Vectors. A trace may be off by a share of its range, but not on average."""
    for name, expected in theirs.items():
        mine, expected = np.atleast_1d(ours[name]), np.atleast_1d(expected)
        assert mine.shape == expected.shape, name
        assert expected.size, name
        size = 1e-12 + (np.ptp(expected) if expected.size > 10 else np.abs(expected).max())
        errors = np.abs(mine - expected)
        assert np.quantile(errors, 0.97) <= share * size and errors.mean() <= share * size, (name, mine, expected)


def queued_times():
    times = h.Vector()
    h.cvode.print_event_queue(times)
    return sorted(times)


def a_run_can_be_continued():
    first, second = ball("first"), ball("second")
    dendrite = twig(second(1))
    stimulus, schedule, relay = h.NetStim(), h.Schedule(), h.IntFire1()
    stimulus.start, stimulus.interval, stimulus.number, stimulus.noise, relay.tau = 0.5, 2, 100, 0.5, 50
    fast, slow, tiring = h.ExpSyn(first(0.5)), h.Exp2Syn(dendrite(0.5)), h.Tiring(dendrite(0.2))
    slow.tau1, slow.tau2, slow.e = 0.7, 6, -10
    wires = [h.NetCon(stimulus, relay, 0, 0.1, 0.6), h.NetCon(relay, fast, 0, 0.3, 0.03)]
    wires += [h.NetCon(schedule, slow, 0, 2.5, weight) for weight in (0.002, 0.001, -0.0005)]
    wires += [h.NetCon(first(0.5)._ref_v, slow, -10, 9, 0.003, sec=first)]
    times, senders = h.Vector(), h.Vector()
    for number, wire in enumerate([wires[1], wires[2], wires[-1]]):
        wire.record(times, senders, number)
    h.cvode.use_fast_imem(1)

    def state():
        values = {"g": fast.g, "A": slow.A, "B": slow.B, "i": slow.i, "sent": schedule.sent, "t": h.t}
        values |= {"tip": dendrite(1).v + 65, "joint": dendrite(0).v + 65, "h": second(0.5).hh.h, "ik": second(0.5).ik}
        values |= {"hinf": second(0.5).hh.hinf, "membrane": dendrite(0.5).i_membrane_, "queue": queued_times()}
        return values | {"times": list(times), "senders": list(senders), "draw": stimulus.ranvar.get_seq()}

    def experiment():
        h.finitialize(-65)
        h.continuerun(7)
        states = [state()]
        h.continuerun(11)
        states.append(state())
        for _ in range(1500):
            h.fadvance()
        states.append(state())
        h.continuerun(17)
        return [*states, state()]

    for ours, theirs in zip(*on_both(experiment, ["hhstream", "hhstream", "neuron", "hhstream"]), strict=True):
        assert_alike(ours, theirs)
        np.testing.assert_allclose(ours["times"], theirs["times"], atol=0.02)
        assert ours["t"] == pytest.approx(theirs["t"], abs=1e-12)
    assert 2 in ours["senders"]

    pulsed = h.Pulsed(first(0.5))
    wires += [h.NetCon(schedule, tiring, 0, 0.2, 0.002), h.NetCon(schedule, pulsed, 0, 2.7, 0.001)]

    def with_memory():
        """It ends in the middle of a pulse of transmitter, which NEURON then has to end."""
        h.finitialize(-65)
        h.continuerun(7)
        values = {"rising": pulsed.rising, "falling": pulsed.falling, "g": tiring.g, "store": wires[-2].weight[1]}
        values |= {"own": wires[-1].weight[3], "queue": queued_times()}
        h.continuerun(9)
        return values | {"later": [pulsed.rising + pulsed.falling, tiring.g]}

    assert_alike(*on_both(with_memory, ["hhstream", "neuron"]), share=0.005)


def anything_can_be_recorded():
    soma, clamped = ball(), ball("clamped")
    dendrite = twig(soma(1))
    dendrite.insert("summit")
    electrode, clamp, idle = pulse(soma(0.5)), h.SEClamp(clamped(0.5)), h.VClamp(soma(0.5))
    clamp.dur1, clamp.amp1, clamp.dur2, clamp.amp2, clamp.rs = 2, -65, 4, -30, 2
    synapse, tiring, source = h.Exp2Syn(dendrite(0.5)), h.Tiring(dendrite(0.5)), h.Schedule()
    wires = [h.NetCon(source, each, 0, 1, 0.002) for each in (synapse, tiring)]
    h.cvode.use_fast_imem(1)
    pointers = {"end": dendrite(1)._ref_v, "joint": soma(1)._ref_v, "gna": soma(0.5).hh._ref_gna}
    pointers |= {"il": soma(0.5).hh._ref_il, "ina": soma(0.5)._ref_ina, "leak": dendrite(0.8).pas._ref_i}
    pointers |= {"mtau": soma(0.5).hh._ref_mtau, "membrane": soma(0.5)._ref_i_membrane_, "t": h._ref_t}
    pointers |= {"electrode": electrode._ref_i, "clamp": clamp._ref_i, "g": synapse._ref_g, "i": tiring._ref_i}
    moments = h.Vector([0, 0.7, 3.001, 5.5, 7, 50])
    vectors = {name: h.Vector().record(pointer) for name, pointer in pointers.items()}
    vectors |= {f"{name} at intervals": h.Vector().record(pointer, 0.1) for name, pointer in pointers.items()}
    vectors |= {f"{name} at times": h.Vector().record(pointers[name], moments) for name in ("end", "t", "g")}
    h("objref watching, played\nwatching = new Vector()\nplayed = new Vector(4000)")
    h("{watching.record(&IClamp[0].amp, 0.25)  played.sin(300, 0, 0.004)  played.mul(0.2).add(0.3)}")
    h("{played.play(&IClamp[0].amp, 0.004)}")

    def experiment():
        h.tstop = 5
        h.run()
        h.continuerun(8)
        values = {name: np.array(vector) for name, vector in (vectors | {"hoc": h.watching}).items()}
        return values | {
            "amp": electrode.amp,
            "peak": dendrite(0.8).highest_summit,
            "when": dendrite(0.8).moment_summit,
        }

    assert_alike(*on_both(experiment, ["hhstream"] * 2))
    assert wires and idle.i == 0


def a_run_pauses_for_the_script():
    soma, seen = ball(), []
    electrode, voltage = pulse(soma(0.5), 0), h.Vector().record(soma(0.5)._ref_v)

    def act():
        seen.append([h.t, soma(0.5).v])
        electrode.amp, soma.gkbar_hh = 0.15 * len(seen), 0.036 - 0.004 * len(seen)
        h.cvode.event(h.t + 2.0005, act)
        h.stoprun = len(seen) == 4

    def experiment():
        electrode.amp, soma.gkbar_hh, seen[:] = 0, 0.036, []
        h.finitialize(-65)
        h.cvode.event(2, act)
        h.continuerun(20)
        return {"when": np.array(seen)[:, 0], "seen": np.array(seen)[:, 1], "v": np.array(voltage), "t": h.t}

    ours, theirs = on_both(experiment)
    assert_alike(ours, theirs)
    np.testing.assert_allclose(ours["when"], theirs["when"], atol=1e-9)
    assert ours["t"] < 9


def changes_between_runs_are_seen():
    """The network is kept from run to run wherever it can be, so NEURON's runs are done without disabling us."""
    soma, other = ball(), ball("other")
    model = {"dendrite": twig(soma(1)), "spare": ball("spare")}
    source, synapse = h.NetStim(), h.ExpSyn(other(0.5))
    source.start, source.number, wire = 1, 1, h.NetCon(source, synapse, 0, 0.2, 0.002)
    electrode = pulse(soma(0.5), delay=9)
    vectors = [h.Vector().record(each(0.5)._ref_v) for each in (soma, other)]
    changes = [
        lambda: None,
        lambda: setattr(electrode, "delay", 1),
        lambda: setattr(soma, "gnabar_hh", 0),
        lambda: setattr(soma, "gnabar_hh", 0.1),
        lambda: setattr(electrode, "amp", 0.6),
        lambda: setattr(other, "gkbar_hh", 0.02),
        lambda: setattr(source, "start", 2),
        lambda: wire.weight.__setitem__(0, 0.003),
        lambda: setattr(synapse, "tau", 3),
        lambda: setattr(h, "celsius", 12),
        lambda: setattr(h, "v_init", -75),
        lambda: setattr(soma, "cm", 2),
        lambda: setattr(soma, "ek", -60),
        lambda: setattr(model["dendrite"](0.2).pas, "g", 0.01),
        lambda: setattr(model["dendrite"], "Ra", 900),
        lambda: setattr(model["dendrite"], "diam", 4),
        lambda: electrode.loc(model["dendrite"](0.5)),
        lambda: setattr(model["dendrite"], "nseg", 5),
        lambda: model.pop("spare") and None,
    ]
    plugin.enable(quiet=True)
    h.tstop, before = 4, np.zeros(1)
    for change in changes:
        change()
        h.run()
        ours = np.array(vectors)
        h.stdinit()
        h("while (t < tstop - dt/2) fadvance()")
        theirs = np.array(vectors)
        assert [run.engine for run in plugin.runs()[-2:]] == ["hhstream", "neuron"], plugin.runs()[-2]
        assert_alike(dict(enumerate(ours)), dict(enumerate(theirs)), share=0.01)
        if change is not changes[-1]:
            assert np.abs(theirs - ours).max() < np.abs(theirs - before).max() / 3, changes.index(change)
        before = theirs
    assert len(list(h.allsec())) == 3


def generated_networks():
    """Random trees with synapses, electrodes and detectors anywhere, the sections' ends too."""
    for seed in range(3):
        random, sections, kept, vectors = np.random.default_rng(seed), [], [], {}
        for cell in range(3):
            own = [ball(f"soma{cell}")]
            for number in range(random.integers(0, 5)):
                parent = own[random.integers(len(own))](random.choice([0, 0.3, 1]))
                own.append(twig(parent, f"twig{cell}_{number}", int(random.integers(1, 4))))
            sections.append(own)

        def anywhere(own, random=random):
            return own[random.integers(len(own))](random.choice([0, 0.4, 1]))

        for cell, own in enumerate(sections):
            kept.append(pulse(anywhere(own[:1]), random.uniform(0.4, 0.6), random.uniform(0, 2)))
            vectors[f"v{cell}"] = h.Vector().record(anywhere(own)._ref_v)
            for _ in range(4):
                synapse, source = h.Exp2Syn(anywhere(own)), anywhere(sections[random.integers(3)][:1])
                synapse.tau1, synapse.tau2, synapse.e = random.uniform([0.2, 2, -80], [1, 8, 0])
                delay, weight = random.uniform([0.5, 0], [2, 0.003])
                kept += [synapse, h.NetCon(source._ref_v, synapse, -10, delay, weight, sec=source.sec)]
        h.tstop = 8
        assert_alike(*on_both(lambda vectors=vectors: h.run() or {k: np.array(x) for k, x in vectors.items()}))


@contextlib.contextmanager
def replaced(name, text):
    h(f"proc {name}() {{ {text} }}")
    yield
    h(f"proc {name}() {{ fadvance() }}")


@contextlib.contextmanager
def undone(action, undo):
    kept = action()
    yield kept
    undo(kept)


def the_rest_is_handed_back():
    soma = ball()
    electrode, voltage, relay = pulse(soma(0.5)), h.Vector().record(soma(0.5)._ref_v), h.IntFire1()
    detector, played, context = h.NetCon(soma(0.5)._ref_v, None, sec=soma), h.Vector([0.1, 0.2]), h.ParallelContext()
    h("objref dice\nelsewhere = 0")

    def callback():
        pass

    def while_it_exists(make):
        return undone(lambda: [make()], list.clear)

    def with_mechanism(name):
        return undone(lambda: soma.insert(name), lambda _: soma.uninsert(name))

    def active_vclamp():
        clamp = h.VClamp(soma(0.5))
        clamp.dur[0] = 1
        return clamp

    def always_releasing():
        trigger = h.Trigger(soma(0.5))
        trigger.level, trigger.strength, trigger._ref_source = -90, 0.01, soma(0.5)._ref_v
        return trigger

    obstacles = {
        "advance()": replaced("advance", "if (t > 1) { elsewhere += 1 }  fadvance()"),
        "opaque.mod:5: C code": with_mechanism("opaque"),
        "nthread": undone(lambda: context.nthread(2, 0), lambda _: context.nthread(1)),
        "VClamp": while_it_exists(active_vclamp),
        "second release": while_it_exists(always_releasing),
        "drives an artificial cell": while_it_exists(lambda: h.NetCon(soma(0.5)._ref_v, relay, sec=soma)),
        "other than a voltage": while_it_exists(lambda: h.NetCon(soma(0.5)._ref_m_hh, None, sec=soma)),
        "a variable that we cannot give": while_it_exists(lambda: h.Vector().record(h._ref_elsewhere)),
        "played into something other": undone(
            lambda: played.play(soma(0.5)._ref_gl_hh, 1), lambda _: played.play_remove()
        ),
        "Random.play": undone(
            lambda: h("{dice = new Random()  dice.uniform(2, 2.000001)  dice.play(&IClamp[0].dur)}"),
            lambda _: h("objref dice"),
        ),
        "extra_scatter_gather": undone(
            lambda: h.cvode.extra_scatter_gather(0, callback), lambda _: h.cvode.extra_scatter_gather_remove(callback)
        ),
        "queue_mode": undone(lambda: h.cvode.queue_mode(1), lambda _: h.cvode.queue_mode(0)),
        "NetCon.record": undone(lambda: detector.record(callback), lambda _: None),
        "extracellular": with_mechanism("extracellular"),
    }
    h.tstop = 4
    for reason, obstacle in obstacles.items():
        with obstacle:
            ours, theirs = on_both(lambda: h.run() or np.array(voltage), ["neuron"])
            np.testing.assert_allclose(ours, theirs, atol=1e-9)
            (run,) = plugin.runs()
            assert (run.start, run.stop) == pytest.approx((0, 4)) and reason in " ".join(run.reasons), run
            assert len(run.reasons) == 1 + (reason == "extracellular"), run  # the callback at spikes cannot be removed

    soma.insert("opaque")
    plugin.enable()
    with contextlib.redirect_stderr(io.StringIO()) as notices:
        h.run()
        h.run()
    assert [notices.getvalue().count(text) for text in ("hhstream:", "opaque", "NetCon.record")] == [1, 2, 1]
    plugin.enable(strict=True)
    h.finitialize(-65)
    with pytest.raises(hhstream.InputError, match=r"(?s)NetCon.record.*opaque"):
        context.psolve(5)
    for attempt in (lambda: h.continuerun(5), h.fadvance, lambda: h.batch_run(5, 1)):
        with pytest.raises(RuntimeError):
            attempt()
    assert not h("objref context\ncontext = new ParallelContext()\n{context.psolve(5)  elsewhere = -1}")
    assert h.t == 0 and h.elsewhere != -1 and electrode and plugin.runs() == []


def no_step_goes_unnoticed():
    soma = ball()
    _silent_until_later = h.NetStim()
    h("objref context, stepper\ncontext = new ParallelContext()\n{context.set_maxstep(5)}")
    h("begintemplate Stepper\npublic go\nproc go() { while (t < 1.999) fadvance() }\nendtemplate Stepper")
    h("stepper = new Stepper()")
    plugin.enable(quiet=True)
    for statement, engine in [
        ("continuerun(2)", "hhstream"),
        ("context.psolve(2)", "hhstream"),
        ("stepper.go()", "neuron"),
        ("for i = 1, 1000 steprun()", "neuron"),
        ("batch_run(2, 1)", "neuron"),
        ("cvode_active(1)  stdinit()  cvode.solve(1)  cvode.solve(2)  cvode_active(0)", "neuron"),
    ]:
        before = len(plugin.runs())
        assert h(f"{{stdinit()  {statement}}}")
        (run,) = plugin.runs()[before:]
        assert (run.start, run.stop, run.engine) == (0, pytest.approx(2), engine), (statement, run)
        assert bool(run.reasons) == (engine == "neuron")
    h("proc continuerun() { while (t < $1 - dt/2) fadvance() }")
    plugin.enable(quiet=True)
    h.run()
    assert "continuerun() of its own" in plugin.runs()[0].reasons[0] and soma


def a_rehearsal_catches_a_wrong_translation():
    from hhstream.plugins.neuron.capture.translations import mechanism_named

    soma = ball()
    dendrite = twig(soma(1))
    dendrite.e_pas, dendrite.g_pas, h.dt, h.steps_per_ms, h.tstop = -20, 0.002, 0.025, 40, 3
    mechanism_named("pas", is_point_process=False).currents["i"] *= 0.5
    ours, theirs = on_both(lambda: h.run() or soma(0.5).v, ["neuron"])
    assert ours == theirs and "rehearsal" in plugin.runs()[0].reasons[0]


if __name__ == "__main__":
    globals()[sys.argv[1]]()
