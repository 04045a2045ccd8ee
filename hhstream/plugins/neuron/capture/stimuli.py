"""NEURON's stock electrodes as our inputs, and its NetStims as spike times. Times count from `now`."""

from itertools import accumulate, pairwise
from typing import Any

from hhstream.errors import InputError
from hhstream.formats.nmodl.interpreter import hoc
from hhstream.plugins.neuron.capture.sections import Variable, kind_of
from hhstream.plugins.neuron.capture.vectors import NOTED, Call, marked

_AMPLITUDES = {"IClamp": ("amp",), "SEClamp": ("amp1", "amp2", "amp3")}

_NEVER = 1e12  # ms


def _window(start: float, stop: float, now: float) -> list[dict[str, float]]:
    """Return the keys of an input's time span, or nothing if that is empty."""
    start, stop = max(start - now, 0.0), min(stop - now, _NEVER)
    return [{"start": start, "stop": stop}] if stop > start else []


def _played(
    vector: Any, call: Call, span: tuple[float, float], now: float, unit: str
) -> list[tuple[Any, dict[str, float]]]:
    """Return the pieces of a played Vector: each signal, and its time span."""
    clock, values = call.rest[0], list(vector)
    times = [n * clock for n in range(len(values))] if isinstance(clock, int | float) else list(clock)
    if len(times) != len(values) or not values or times[0] > now or len(call.rest) > 2:
        raise InputError(f"{vector.hname()}: a played Vector needs a time for each value, from the start of the run on")
    joined, pieces = len(call.rest) > 1 and bool(call.rest[1]), []
    points = list(zip(times, values, strict=True))
    for (start, first), (stop, last) in pairwise(points):
        end = _NEVER if joined and start < stop == times[-1] else stop  # NEURON carries the last slope on
        signal: Any = f"{first!r} {unit}"
        if joined and first != last and start < stop:
            signal = {
                "expression": f"{first!r} + {(last - first) / (stop - start)!r} * (t - {start - now!r})",
                "unit": unit,
            }
        pieces += [(signal, window) for window in _window(max(start, span[0]), min(end, span[1]), now)]
    if not joined or len(points) < 2 or times[-1] == times[-2]:
        pieces += [(f"{values[-1]!r} {unit}", window) for window in _window(max(times[-1], span[0]), span[1], now)]
    return pieces


def played_amplitudes(electrodes: list[Any]) -> dict[str, dict[str, tuple[Any, Call]]]:
    """Return the Vector that is played into each amplitude, by the name of the electrode and then of the amplitude."""
    targets = [Variable(each, name) for each in electrodes for name in _AMPLITUDES[kind_of(each)]]
    plays: dict[str, dict[str, tuple[Any, Call]]] = {each.hname(): {} for each in electrodes}
    with marked(targets) as origin:
        for vector in hoc().List("Vector"):
            if call := NOTED.plays.get(vector.hname()):
                if (number := origin(call.pointer[0])) is None:
                    raise InputError(f"{vector.hname()}: it can be played only into an IClamp's or SEClamp's amplitude")
                plays[targets[number].owner.hname()][targets[number].key] = vector, call
    return plays


def electrode_inputs(kind: str, electrode: Any, plays: dict[str, tuple[Any, Call]], now: float) -> list[dict[str, Any]]:
    """`plays` has the Vector that drives each of the electrode's amplitudes, if one does."""

    def pieces(name: str, span: tuple[float, float], unit: str) -> list[tuple[Any, dict[str, float]]]:
        if name in plays:
            return _played(*plays[name], span, now, unit)
        return [(f"{getattr(electrode, name)!r} {unit}", window) for window in _window(*span, now)]

    if kind == "IClamp":
        span = (electrode.delay, electrode.delay + electrode.dur)
        return [{"current": signal, **window} for signal, window in pieces("amp", span, "nA")]
    edges = accumulate([electrode.dur1, electrode.dur2, electrode.dur3], initial=0.0)
    return [
        {"clamp": {"voltage": signal, "resistance": f"{electrode.rs!r} MOhm"}, **window}
        for level, span in enumerate(pairwise(edges), start=1)
        for signal, window in pieces(f"amp{level}", span, "mV")
    ]


def netstim_times(stimulus: Any, first: float, until: float) -> list[float]:
    """Return a NetStim's spikes from its next one on. A noisy one draws from its own stream, as it would in NEURON."""
    times, time = list[float](), first
    left = stimulus.number - (first > max(stimulus.start, 0) and stimulus.start <= 0 and not stimulus.noise)
    interval = stimulus.interval if stimulus.interval > 0 else 0.01
    while time < until and len(times) < left:
        times.append(time)
        time += interval * (1 - stimulus.noise + (stimulus.noise * stimulus.erand() if stimulus.noise else 0))
    return times
