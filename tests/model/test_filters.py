import numpy as np
import pytest
from scipy import signal

from hhstream import InputError, filters


def table_1(t):
    """(-a1, b0, b1) and the delay, from Table 1 and Eq. 21 of the paper. `t` is tau / dt."""
    e, root = np.exp(-1 / t), np.exp(-0.5 / t)
    return {
        "forward_euler": ((1 - 1 / t, 0, 1 / t), 0.5),
        "backward_euler": ((t / (t + 1), 1 / (t + 1), 0), -0.5),
        "trapezoidal": (((t - 0.5) / (t + 0.5), 0.5 / (t + 0.5), 0.5 / (t + 0.5)), 0),
        "exponential_euler": ((e, 0, 1 - e), 0.5),
        "zoh": ((e, 1 - e, 0), -0.5),
        "foh": ((e, 1 - t + t * e, t - (1 + t) * e), 0),
        "centered_step": ((e, 1 - root, root - e), 0),
        "modified_tustin": (((t - 0.5) / (t + 0.5), 1 / (t + 0.5), 0), -0.5),
    }


@pytest.mark.parametrize("scheme", table_1(1))
@pytest.mark.parametrize("ratio", [0.3, 2, 31, 33, 500])
def test_coefficients(scheme, ratio):
    a1, b0, b1 = filters.coefficients(scheme, 0.1 * ratio, dt=0.1)
    np.testing.assert_allclose([-a1, b0, b1], table_1(ratio)[scheme][0], rtol=1e-9, atol=1e-13)


@pytest.mark.parametrize("scheme", filters.SCHEMES)
def test_the_implicit_delay_measured_on_a_sinusoid(scheme):
    dt, tau, omega = 0.5, 40.0, 2 * np.pi / 20
    t = np.arange(8000) * dt
    y = filters.lowpass(np.sin(omega * t), tau, dt, scheme=scheme)
    response = 2j * np.mean((y * np.exp(-1j * omega * t))[4000:])
    delay = -np.angle(response * (1 + 1j * omega * tau)) / omega
    assert delay == pytest.approx(table_1(1)[scheme][1] * dt, abs=0.02 * dt)
    assert filters.implicit_delay(scheme, dt) == table_1(1)[scheme][1] * dt


def test_first_order_hold_is_exact_for_a_signal_joined_by_lines():
    x = np.random.default_rng(0).normal(size=50)
    x[0] = 0
    exact = signal.lsim(([1], [3, 1]), x, np.arange(50.0))[1]
    np.testing.assert_allclose(filters.lowpass(x, 3, scheme="foh"), exact, atol=1e-12)


def test_a_varying_tau_and_several_channels():
    taus = np.linspace(1, 9, 30)
    y = filters.lowpass(np.zeros((30, 2)), taus, scheme="zoh", initial=[1, 2])
    np.testing.assert_allclose(y, np.exp(-np.cumsum(1 / taus))[:, None] * [1, 2])
    np.testing.assert_allclose(filters.lowpass(np.full((5, 2), 7.0), 2), 7)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"tau": 0}, "positive"),
        ({"tau": np.nan}, "positive"),
        ({"tau": [1, 2]}, "does not fit"),
        ({"scheme": "zho"}, "'zoh'"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(InputError, match=message):
        filters.lowpass(np.zeros(3), **{"tau": 1} | arguments)
