"""NeuroML files with types of their own under standard names, or input lists that misname their cells."""

import pytest

import hhstream
from hhstream.plugins.neuroml import import_network

IAF = '<iafTauCell id="c" leakReversal="-70mV" thresh="-50mV" reset="-70mV" tau="10ms"/>'
WITH_CAPACITANCE = '<iafCell id="c" leakReversal="-70mV" thresh="50mV" reset="-70mV" C="100pF" leakConductance="10nS"/>'
PULSE = '<pulseGenerator id="step" delay="0ms" duration="20ms" amplitude="50pA"/>'
RISING = '<StateVariable name="v" exposure="v"/><TimeDerivative variable="v" value="2"/>'
RESET = '<OnCondition test="v .gt. 0"><StateAssignment variable="v" value="-1"/></OnCondition>'


def imported(folder, parts, uses=""):
    (folder / "model.nml").write_text(
        f'<neuroml>{parts}<network id="net"><population id="p" component="c" size="2"/>{uses}</network></neuroml>'
    )
    return import_network(folder / "model.nml")


def own_type(name, dynamics=""):
    return f'<ComponentType name="{name}"><Dynamics>{dynamics}</Dynamics></ComponentType>'


@pytest.mark.parametrize(
    ("name", "parts", "dynamics"),
    [
        ("iafTauCell", IAF, RISING + RESET),
        ("pulseGenerator", IAF + PULSE, ""),
        ("spikeGeneratorPoisson", '<spikeGeneratorPoisson id="c" averageRate="5Hz"/>', ""),
        ("ionChannelPassive", IAF + '<ionChannelPassive id="leak" conductance="10pS"/>', ""),
    ],
)
def test_a_redefined_type_never_gets_the_standard_equations(tmp_path, name, parts, dynamics):
    with pytest.raises(hhstream.InputError, match=f"<ComponentType {name}>: this redefines NeuroML's own <{name}>"):
        imported(tmp_path, own_type(name, dynamics) + parts)


def test_a_redefined_cell_without_events_gets_its_own_equations(tmp_path):
    states = imported(tmp_path, own_type("iafTauCell", RISING) + IAF)["cells"]["c"]["states"]
    assert float(states["v"]["derivative"]) == 2


def test_an_input_goes_by_its_path_if_its_list_names_no_population(tmp_path):
    uses = '<inputList id="l" component="step" population="gone"><input id="0" target="../p/1/c"/></inputList>'
    (only,) = imported(tmp_path, WITH_CAPACITANCE + PULSE, uses)["inputs"]
    assert (only["target"], only["cells"]) == ("p", [1])
    with pytest.raises(hhstream.InputError, match="is not a cell of any population"):
        imported(tmp_path, WITH_CAPACITANCE + PULSE, uses.replace("../p/1/c", "../gone/1/c"))


def test_a_state_may_start_at_a_variable_derived_from_an_earlier_one(tmp_path):
    dynamics = """<StateVariable name="x"/><StateVariable name="y"/><DerivedVariable name="square" value="x^2"/>
    <DerivedVariable name="target" value="square + 1"/><DerivedVariable name="unused" value="1 / (x + 3)"/>
    <OnStart>{}{}</OnStart>"""
    first, second = '<StateAssignment variable="x" value="-3"/>', '<StateAssignment variable="y" value="target"/>'
    network = imported(tmp_path, own_type("pair", dynamics.format(first, second)) + '<pair id="c"/>')
    record = {"traces": [{"population": "p", "variables": ["y"]}]}
    result = hhstream.run({"network": network, "run": {"duration": 0.05}, "record": record})
    assert result.trace("p", "y").values[0].tolist() == [10, 10]
    with pytest.raises(hhstream.InputError, match="has not been given its start yet"):
        imported(tmp_path, own_type("pair", dynamics.format(second, first)) + '<pair id="c"/>')
