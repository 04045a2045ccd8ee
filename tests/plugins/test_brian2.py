import numpy as np
import pytest
from support import crossings, hh_derivative, hh_state, order, solve

brian2 = pytest.importorskip("brian2")

from brian2 import ms, mV  # noqa: E402
from brian2.stateupdaters.base import UnsupportedEquationsException  # noqa: E402

from hhstream.plugins.brian2 import modified_tustin  # noqa: E402

CLASSIC = """
dv/dt = (I - gNa*m**3*h*(v - 50*mV) - gK*n**4*(v + 77*mV) - gL*(v + 54.4*mV)) / C : volt
dm/dt = alpha_m*(1 - m) - beta_m*m : 1
dh/dt = alpha_h*(1 - h) - beta_h*h : 1
dn/dt = alpha_n*(1 - n) - beta_n*n : 1
alpha_m = 0.1/mV*(v + 40*mV)/(1 - exp(-(v + 40*mV)/(10*mV)))/ms : Hz
beta_m = 4*exp(-(v + 65*mV)/(18*mV))/ms : Hz
alpha_h = 0.07*exp(-(v + 65*mV)/(20*mV))/ms : Hz
beta_h = 1/(1 + exp(-(v + 35*mV)/(10*mV)))/ms : Hz
alpha_n = 0.1/exprel(-(v + 55*mV)/(10*mV))/ms : Hz
beta_n = 0.125*exp(-(v + 65*mV)/(80*mV))/ms : Hz
I = (10 + 2*sin(t/ms))*uA : amp
"""
CONSTANTS = {"gNa": 120 * brian2.mS, "gK": 36 * brian2.mS, "gL": 0.3 * brian2.mS, "C": 1 * brian2.uF}


@pytest.fixture(autouse=True)
def fresh_brian():
    brian2.prefs.codegen.target = "numpy"
    yield
    brian2.device.reinit()
    brian2.set_device("runtime")


def record(equations, start, duration, dt, method="modified_tustin", namespace=CONSTANTS, directory=None, **options):
    group = brian2.NeuronGroup(1, equations, method=method, dt=dt * ms, namespace=namespace, **options)
    group.set_states(start)
    monitor = brian2.StateMonitor(group, "v", record=0, dt=dt * ms)
    brian2.Network(group, monitor).run(duration * ms, namespace={})
    if directory:
        brian2.device.build(directory=str(directory), with_output=False)
    return np.asarray(monitor.t / ms), np.asarray(monitor.v[0])


def classic(dt, method="modified_tustin", v=-40, **options):
    """Starts on the 0/0 point of alpha_m, with the gates away from their steady state."""
    start = dict(zip("mhn", hh_state()[1:], strict=True)) | {"v": v * mV}
    times, volts = record(CLASSIC, start, 50, dt, method, **options)
    return times, 1000 * volts


def exact(v=-40):
    return solve(lambda t, y: hh_derivative(y, 10 + 2 * np.sin(t)), [v, *hh_state()[1:]], 50)


def test_the_classic_cell_is_second_order_and_far_better_timed_than_with_exponential_euler():
    def timing_error(method):
        times, v = classic(0.05, method, v=-65)
        n = np.flatnonzero((v[:-1] < -20) & (v[1:] >= -20))
        return np.abs(times[n] + 0.05 * (-20 - v[n]) / (v[n + 1] - v[n]) - crossings(exact(-65), 0, 50)).mean()

    assert 20 * timing_error("modified_tustin") < timing_error("exponential_euler")
    steps = [0.05, 0.025, 0.0125]
    errors = [np.sqrt(np.mean((v - exact()(times)[0]) ** 2)) for times, v in map(classic, steps)]
    assert order(steps, errors) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize("mode", ["cython", "cpp_standalone"])
def test_compiled_modes_agree_with_numpy(mode, tmp_path):
    expected = classic(0.05)[1]
    if mode == "cython":
        brian2.prefs.codegen.target = "cython"
        brian2.prefs.codegen.runtime.cython.cache_dir = str(tmp_path)
    else:
        brian2.set_device(mode, build_on_run=False)
    np.testing.assert_allclose(classic(0.05, directory=tmp_path if mode != "cython" else None)[1], expected, atol=1e-6)


@pytest.mark.parametrize(
    ("equations", "derivative"),
    [
        (
            "dv/dt = (v - v**3 - w)/ms : 1\ndw/dt = (v - w/2)/(5*ms) : 1",
            lambda t, v, w: [v - v**3 - w, (v - w / 2) / 5],
        ),
        (
            "dv/dt = (w - v + m**3*(2 - v))/ms : 1\nm = 1/(1 + exp(-3*v)) : 1\ndw/dt = -w/(2*ms) : 1",
            lambda t, v, w: [w - v + (2 - v) / (1 + np.exp(-3 * v)) ** 3, -w / 2],
        ),
        (
            "dv/dt = (arctan(w) + clip(v, 5, 6)*int(t >= 2*ms and t < 4*ms)/5)/ms : 1\ndw/dt = -sinh(v*w)/ms : 1",
            lambda t, v, w: [np.arctan(w) + (2 <= t < 4), -np.sinh(v * w)],
        ),
        (
            "dv/dt = ((a*v + b)/(1 - exp(-(v - half)/k)) - 3*v*w)/ms : 1\ndw/dt = (1 - w)/ms : 1",
            lambda t, v, w: [(1 if v == 0.5 else (v - 0.5) / -np.expm1(0.5 - v)) - 3 * v * w, 1 - w],
        ),
    ],
    ids=["cubic", "instant gate", "other functions", "0/0 by its parameters"],
)
def test_equations_that_are_nonlinear_in_their_own_variable(equations, derivative):
    solution = solve(lambda t, y: derivative(t, *y), [0.5, 0.3], 8, breaks=[2, 4])
    steps, names = [0.1, 0.05, 0.025], {"a": 1, "b": -0.5, "half": 0.5, "k": 1}
    runs = [record(equations, {"v": 0.5, "w": 0.3}, 8, dt, namespace=names) for dt in steps]
    assert order(steps, [np.abs(v - solution(times)[0]).max() for times, v in runs]) == pytest.approx(2, abs=0.2)


def test_unless_refractory_holds_a_variable_for_all_who_read_it():
    equations = "du/dt = (2 - u)/ms : 1 (unless refractory)\ndv/dt = u/ms : 1"
    times, v = record(equations, {}, 3, 0.01, threshold="u > 1", reset="u = 0.25", refractory=5 * ms)
    np.testing.assert_allclose(np.diff(v)[times[1:] > 1], 0.25 * 0.01)


def test_stochastic_equations_are_declined():
    with pytest.raises(UnsupportedEquationsException, match="stochastic"):
        modified_tustin(brian2.Equations("dv/dt = -v/ms + xi/sqrt(ms) : 1"))
