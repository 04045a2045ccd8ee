"""The kinds of synapse that answer every spike with one shape, whose peak is the weight."""

from hhstream.model.diagram import Filter, Jump, relaxation, state
from hhstream.model.symbolic.expression import ONE, ZERO, Expr, call
from hhstream.model.synapses.response import Response, WrittenSynapse


def low_pass(synapse: WrittenSynapse, name: str, *, feed: Expr, tau: Expr) -> Filter:
    """Return the filter  tau dy/dt = feed - y."""
    change, rate = relaxation(feed, tau)
    return Filter(name, "synapse", change, rate, synapse.place)


def exponential(synapse: WrittenSynapse) -> Response:
    """g = weight × exp(-t/tau)."""
    output = low_pass(synapse, synapse.output, feed=ZERO, tau=synapse.time_constant("tau"))
    return Response(
        formulas={"open": state(output.name)}, filters=(output,), jumps={output.name: Jump(synapse.name, gain=ONE)}
    )


def alpha(synapse: WrittenSynapse) -> Response:
    """g = weight × t/tau × exp(1 - t/tau)."""
    tau = synapse.time_constant("tau")
    return _two_in_series(synapse, rise=tau, decay=tau)


def biexponential(synapse: WrittenSynapse) -> Response:
    """g is proportional to exp(-t/decay) - exp(-t/rise)."""
    return _two_in_series(synapse, rise=synapse.time_constant("rise"), decay=synapse.time_constant("decay"))


def _two_in_series(synapse: WrittenSynapse, *, rise: Expr, decay: Expr) -> Response:
    """Spikes reach the filter x, which feeds the output."""
    first = low_pass(synapse, synapse.own("x"), feed=ZERO, tau=rise)
    # The gain exp(peak time / rise) makes the weight the peak. This form of it holds for equal time constants too.
    gain = call("exp", 1 / call("exprel", call("log", rise / decay)))
    output = low_pass(synapse, synapse.output, feed=gain * state(first.name), tau=decay)
    return Response(
        formulas={"open": state(output.name)}, filters=(first, output), jumps={first.name: Jump(synapse.name, gain=ONE)}
    )
