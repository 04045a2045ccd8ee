"""NeuroML's double synapses, two-compartment and own cells, pools, and HDF5 networks.

Expected values are SciPy's solutions of the elements' definitions.
"""

import h5py
import numpy as np
import pytest
from scipy.special import exprel
from support import solve

import hhstream
from hhstream.plugins.neuroml import import_network

BALL = '<segment id="0"><proximal x="0" y="0" z="0" diameter="20"/><distal x="0" y="0" z="0" diameter="20"/></segment>'
LEAK = '<channelDensity id="leak" ionChannel="ohmic" condDensity="1 mS_per_cm2" erev="-70mV" ion="k"/>'
IAF = '<iafCell id="c" leakReversal="-70mV" thresh="50mV" reset="-70mV" C="100pF" leakConductance="10nS"/>'
POOL = '<fixedFactorConcentrationModel id="pool" ion="ca" restingConc="0mM" decayConstant="20ms" rho="0"/>'


def cell(densities, inside, segments=BALL):
    return f"""<ionChannelPassive id="ohmic" conductance="10pS"/><ionChannelPassive id="cal" conductance="10pS"/>
    <cell id="c"><morphology id="shape">{segments}</morphology><biophysicalProperties id="bio"><membraneProperties>
    {densities}<specificCapacitance value="1 uF_per_cm2"/><initMembPotential value="-30mV"/></membraneProperties>
    <intracellularProperties>{inside}<resistivity value="1e9 ohm_m"/></intracellularProperties>
    </biophysicalProperties></cell>"""


def species(outside, where="all", inside="1e-4mM"):
    return f"""<species id="ca" concentrationModel="pool" initialConcentration="{inside}"
    initialExtConcentration="{outside}" segmentGroup="{where}"/>"""


@pytest.fixture
def imported(tmp_path):
    def network(parts, uses="", size=1):
        (tmp_path / "model.nml").write_text(
            f'<neuroml id="m">{parts}<network id="net" temperature="20degC">'
            f'<population id="p" component="c" size="{size}"/>{uses}</network></neuroml>'
        )
        return import_network(tmp_path / "model.nml")

    return network


def run(network, duration, variables=("v",), **trace):
    record = {"traces": [{"population": "p", "variables": list(variables), "every": 0.1, **trace}]}
    return hhstream.run({"network": network, "run": {"duration": duration, "dt": 0.005}, "record": record})


def peaked(age, rise, decay):
    """Two exponentials, with a peak of 1."""
    peak = np.log(decay / rise) * rise * decay / (decay - rise)
    age = np.maximum(age, 0)
    return (np.exp(-age / decay) - np.exp(-age / rise)) / (np.exp(-peak / decay) - np.exp(-peak / rise))


DOUBLE = """<expThreeSynapse id="three" gbase1="2nS" gbase2="1nS" erev="0mV" tauRise="0.5ms" tauDecay1="2ms"
tauDecay2="7ms"/>
<ComponentType name="weightless" extends="baseVoltageDepSynapse"><Constant name="step" value="20pA"/>
<Constant name="lasting" value="3ms"/><Dynamics><StateVariable name="x"/>
<DerivedVariable name="i" exposure="i" value="step * x"/><TimeDerivative variable="x" value="-x / lasting"/>
<OnEvent port="in"><StateAssignment variable="x" value="x + 1"/></OnEvent></Dynamics></ComponentType>
<weightless id="own"/><doubleSynapse id="both" synapse1="three" synapse2="own"/>"""


@pytest.mark.slow
def test_a_poisson_input_drives_both_halves_of_a_double_synapse_with_its_weight(imported):
    parts = """<transientPoissonFiringSynapse id="noise" averageRate="900Hz" delay="2ms" duration="10ms"
    synapse="both" spikeTarget="./both"/>"""
    uses = """<inputList id="in" component="noise" population="p"><inputW id="0" target="../p/2/c" weight="0.5"/>
    <inputW id="1" target="../p/0/c" weight="0.5"/></inputList>"""
    result = run(imported(IAF + DOUBLE + parts, uses, size=3), 20)
    trace = result.trace("p", "v")
    spikes = result.spikes("noise_spikes")
    trains = [spikes.times[spikes.cells == source] for source in (0, 1)]
    assert all(len(times) > 2 and times.min() >= 2 and times.max() <= 12 for times in trains)
    assert not np.array_equal(*trains)
    for receiver, times in zip((2, 0), trains, strict=True):

        def slope(t, v, times=times):
            ages = t - times[times < t]
            conductance = np.sum(2 * peaked(ages, 0.5, 2) + peaked(ages, 0.5, 7))
            return (-10 * (v + 70) + 0.5 * (20 * np.exp(-ages / 3).sum() - conductance * v)) / 100

        exact = solve(slope, [-70.0], 20, breaks=times)(trace.times)[0]
        np.testing.assert_allclose(trace.values[:, receiver], exact, atol=0.02)
    np.testing.assert_allclose(trace.values[:, 1], -70, atol=1e-3)


def test_a_double_synapse_cannot_hold_itself(imported):
    parts = '<doubleSynapse id="both" synapse1="both" synapse2="both"/>'
    with pytest.raises(hhstream.InputError, match=r"model\.nml:1: <doubleSynapse both>: .*none inside itself"):
        imported(IAF + parts, '<synapticConnection from="p[0]" to="p[0]" synapse="both"/>')


PINSKY_RINZEL = """<pinskyRinzelCA3Cell id="c" iSoma="2.5 uA_per_cm2" iDend="0.3 uA_per_cm2" gc="21 S_per_m2" qd0="0.05"
gLs="0.1 mS_per_cm2" gLd="0.12 mS_per_cm2" gNa="30 mS_per_cm2" gKdr="15 mS_per_cm2" gCa="10 mS_per_cm2"
gKahp="0.8 mS_per_cm2" gKC="15 mS_per_cm2" eNa="60 mV" eCa="80 mV" eK="-75 mV" eL="-60 mV" pp="0.45"
cm="3 uF_per_cm2" alphac="2" betac="0.1" gNmda="0 mS_per_cm2" gAmpa="0 mS_per_cm2"/>"""


def pinsky_rinzel(t, state):
    """As in the paper, whose voltages are measured from -60 mV."""
    soma, dendrite, calcium, h, n, s, c, q = state
    m_opens = 1.28 / exprel((13.1 - soma) / 4)
    m = m_opens / (m_opens + 1.4 / exprel((soma - 40.1) / 5))
    c_rate = 2 * np.exp((6.5 - dendrite) / 27)
    c_opens = np.exp((dendrite - 10) / 11 - (dendrite - 6.5) / 27) / 18.975 if dendrite < 50 else c_rate
    inflow = -10 * s**2 * (dendrite - 140)
    somatic = 0.1 * soma + 30 * m**2 * h * (soma - 120) + 15 * n * (soma + 15)
    dendritic = 0.12 * dendrite - inflow + (0.8 * q + 15 * c * min(calcium / 250, 1)) * (dendrite + 15)
    return [
        ((2.1 * (dendrite - soma) + 2.5) / 0.45 - somatic) / 3,
        ((2.1 * (soma - dendrite) + 0.3) / 0.55 - dendritic) / 3,
        0.13 * inflow - 0.075 * calcium,
        0.128 * np.exp((17 - soma) / 18) * (1 - h) - 4 / (1 + np.exp((40 - soma) / 5)) * h,
        0.08 / exprel((35.1 - soma) / 5) * (1 - n) - 0.25 * np.exp(0.5 - 0.025 * soma) * n,
        1.6 / (1 + np.exp(-0.072 * (dendrite - 65))) * (1 - s) - 0.1 / exprel((dendrite - 51.1) / 5) * s,
        c_opens - c_rate * c,
        min(2e-5 * calcium, 0.01) * (1 - q) - 0.001 * q,
    ]


@pytest.mark.slow
def test_the_pinsky_rinzel_cell_bursts_as_its_equations_do(imported):
    result = run(imported(PINSKY_RINZEL), 30, ["v", "Vd", "Cad"])
    times = result.trace("p", "v").times
    exact = solve(pinsky_rinzel, [0, 0, 0, 0, 0, 0, 0, 0.05], 30)(times)
    assert exact[1].max() > 60  # a calcium spike
    for name, expected in {"v": exact[0] - 60, "Vd": exact[1] - 60, "Cad": exact[2]}.items():
        np.testing.assert_allclose(result.trace("p", name).values[:, 0], expected, atol=1)


def test_the_pinsky_rinzel_cell_takes_no_input(imported):
    pulse = '<pulseGenerator id="step" delay="0ms" duration="1s" amplitude="50pA"/>'
    with pytest.raises(hhstream.InputError, match="takes no inputs"):
        imported(PINSKY_RINZEL + pulse, '<explicitInput target="p[0]" input="step"/>')


def test_a_cell_of_the_models_own_type(imported):
    parts = """<ComponentType name="ringing" extends="baseCellMembPot"><Parameter name="period"/>
    <Parameter name="start"/><Dynamics><StateVariable name="U"/><StateVariable name="W"/>
    <DerivedVariable name="v" exposure="v" value="U"/><DerivedVariable name="omega" value="6.283185307 / period"/>
    <TimeDerivative variable="U" value="omega * W"/><TimeDerivative variable="W" value="-omega * U"/>
    <OnStart><StateAssignment variable="U" value="start"/><StateAssignment variable="W" value="2 * U"/></OnStart>
    </Dynamics></ComponentType><ringing id="c" period="0.004s" start="-0.01V"/>"""
    trace = run(imported(parts), 5).trace("p", "v")
    angle = 2 * np.pi * trace.times / 4
    np.testing.assert_allclose(trace.values[:, 0], -10 * np.cos(angle) - 20 * np.sin(angle), atol=0.01)


OWN_INPUT = """<ComponentType name="fading" extends="basePointCurrent"><Parameter name="delay"/><Parameter name="peak"/>
<Constant name="lasting" value="2ms"/><Dynamics><StateVariable name="i" exposure="i"/>
<DerivedVariable name="age" value="since / lasting"/><DerivedVariable name="since" value="t - delay"/>
<OnCondition test="t .lt. delay"><StateAssignment variable="i" value="0"/></OnCondition>
<OnCondition test="t .geq. delay"><StateAssignment variable="i" value="peak * exp(-age)"/></OnCondition>
</Dynamics></ComponentType><fading id="kick" delay="1ms" peak="0.3nA"/>"""


def test_an_input_of_the_models_own_type(imported):
    uses = '<explicitInput target="p[0]" input="kick"/>'
    trace = run(imported(IAF + OWN_INPUT, uses), 8).trace("p", "v")
    age = np.maximum(trace.times - 1, 0)
    exact = -70 + 3 / (1 / 2 - 1 / 10) * (np.exp(-age / 10) - np.exp(-age / 2))
    np.testing.assert_allclose(trace.values[:, 0], exact, atol=0.01)
    with pytest.raises(hhstream.InputError, match="two opposite conditions"):
        imported(IAF + OWN_INPUT.replace("t .geq. delay", "t .geq. 2*delay"), uses)


def own_pool(starts_outside):
    outside = '<StateAssignment variable="extConcentration" value="initialExtConcentration"/>' if starts_outside else ""
    return f"""<concentrationModel id="pool" type="own"/><ComponentType name="own" extends="concentrationModel">
    <Constant name="gain" value="1e-4 mol_per_m_per_A_per_s"/><Constant name="decay" value="2ms"/>
    <Dynamics><StateVariable name="concentration"/><StateVariable name="extConcentration"/>
    <DerivedVariable name="drive" value="gain * iCa / surfaceArea"/>
    <OnCondition test="drive .lt. 0"><DerivedVariable variable="drive" value="0"/></OnCondition>
    <TimeDerivative variable="concentration" value="drive - concentration / decay"/>
    <OnStart><StateAssignment variable="concentration" value="initialConcentration"/>{outside}</OnStart>
    </Dynamics></ComponentType>"""


def test_a_derived_variable_inside_a_pools_condition_has_no_effect(imported):
    outward = LEAK.replace('ion="k"', 'ion="ca"')
    with pytest.warns(hhstream.HHStreamWarning, match=r"model\.nml:5: <DerivedVariable>: this has no effect"):
        network = imported(own_pool(starts_outside=True) + cell(outward, species("2mM", inside="1e-3mM")))
    trace = run(network, 3, ["ca"]).trace("p", "ca")
    gain = 1e-4 * 1e-2 * 1e-3  # mM/ms for each uA/cm2
    exact = solve(lambda t, ca: -gain * 40 * np.exp(-t) - ca / 2, [1e-3], 3)(trace.times)[0]
    np.testing.assert_allclose(trace.values[:, 0], exact, rtol=1e-3)


CALCIUM_DENSITIES = [
    '<channelDensityNernst id="cal" ionChannel="cal" condDensity="1 mS_per_cm2" ion="ca"/>',
    '<channelDensityGHK id="cal" ionChannel="cal" permeability="1e-3 cm_per_s" ion="ca"/>',
    '<channelDensityGHK2 id="cal" ionChannel="cal" condDensity="1 mS_per_cm2" ion="ca"/>',
]


@pytest.mark.parametrize("density", CALCIUM_DENSITIES, ids=["Nernst", "GHK", "GHK2"])
def test_no_calcium_outside_means_no_current(imported, density):
    with pytest.warns(hhstream.HHStreamWarning, match="passes no current"):
        network = imported(POOL + cell(LEAK + density, species("0mM", inside="1mM")))
    trace = run(network, 3).trace("p", "v")
    np.testing.assert_allclose(trace.values[:, 0], -70 + 40 * np.exp(-trace.times), atol=0.01)


@pytest.mark.filterwarnings("ignore:.*has no effect")
def test_an_outer_concentration_that_a_pool_never_starts_is_zero(imported):
    with pytest.warns(hhstream.HHStreamWarning, match="passes no current"):
        network = imported(own_pool(starts_outside=False) + cell(LEAK + CALCIUM_DENSITIES[0], species("2mM")))
    assert network["cells"]["c"]["channels"]["cal"]["conductance"] == 0


@pytest.mark.slow
def test_only_the_sections_with_no_calcium_outside_lose_the_current(imported):
    segments = """<segment id="0" name="near"><proximal x="0" y="0" z="0" diameter="5"/>
    <distal x="50" y="0" z="0" diameter="5"/></segment>
    <segment id="1" name="far"><parent segment="0"/><distal x="100" y="0" z="0" diameter="5"/></segment>
    <segmentGroup id="dry"><member segment="1"/></segmentGroup>"""
    inside = species("2mM") + species("0mM", "dry", inside="0mM")
    with pytest.warns(hhstream.HHStreamWarning, match="passes no current"):
        network = imported(POOL + cell(LEAK + CALCIUM_DENSITIES[0], inside, segments))
    trace = run(network, 3, at=["near", "far"]).trace("p", "v")
    slope = 1000 * 8.3144621 * 293.15 / (2 * 96485.3)
    near = solve(lambda t, v: -(v + 70) - (v - slope * (np.log(2 / 1e-4) + t / 20)), [-30.0], 3)(trace.times)[0]
    far = -70 + 40 * np.exp(-trace.times)
    np.testing.assert_allclose(trace.values.reshape(-1, 2), np.stack([near, far], axis=1), atol=0.02)


COMPONENTS = f"""{IAF}<expOneSynapse id="fast" gbase="2nS" erev="0mV" tauDecay="2ms"/>
<gapJunction id="gap" conductance="1nS"/><pulseGenerator id="step" delay="1ms" duration="5ms" amplitude="50pA"/>"""
SAME_IN_XML = """<electricalProjection id="a" presynapticPopulation="p" postsynapticPopulation="p">
<electricalConnectionInstanceW id="0" preCell="../p/0/c" postCell="../p/2/c" synapse="gap" weight="3"/>
</electricalProjection><projection id="b" presynapticPopulation="p" postsynapticPopulation="p" synapse="fast">
<connectionWD id="0" preCellId="../p/0/c" postCellId="../p/1/c" weight="0.1" delay="1.3ms"/>
<connectionWD id="1" preCellId="../p/2/c" postCellId="../p/0/c" weight="2" delay="0.002s"/></projection>
<inputList id="in" component="step" population="p"><inputW id="0" target="../p/1/c" weight="0.7"/></inputList>"""


@pytest.fixture
def hdf5_model(tmp_path):
    """The layout and the types are those that libNeuroML writes."""

    def add(parent, name, attributes, **columns):
        group = parent.create_group(name)
        group.attrs.update({key: np.bytes_(value) for key, value in attributes.items()})
        if columns:
            table = group.create_dataset(attributes["id"], data=np.array(list(columns.values()), np.float32).T)
            table.attrs.update({f"column_{number}": np.bytes_(key) for number, key in enumerate(columns)})
        return group

    ends = {"presynapticPopulation": "p", "postsynapticPopulation": "p"}
    gaps = {"id": "a", "type": "electricalProjection", "synapse": "gap", **ends}
    spiking = {"id": "b", "type": "projection", "synapse": "fast", **ends}
    inputs = {"id": "in", "component": "step", "population": "p"}
    with h5py.File(tmp_path / "model.nml.h5", "w") as file:
        root = add(file, "neuroml", {"neuroml_top_level": f"<neuroml>{COMPONENTS}</neuroml>"})
        network = add(root, "network", {"id": "net", "temperature": "N."})
        add(network, "population_p", {"id": "p", "component": "c"}, x=[0, 1, 2], y=[0, 0, 0], z=[0, 0, 0])
        add(network, "projection_a", gaps, id=[0], pre_cell_id=[0], post_cell_id=[2], weight=[3])
        add(network, "projection_b", spiking, pre_cell_id=[0, 2], post_cell_id=[1, 0], weight=[0.1, 2], delay=[1.3, 2])
        add(network, "inputList_in", inputs, id=[0], target_cell_id=[1], weight=[0.7])
    return tmp_path / "model.nml.h5"


def test_an_hdf5_network_is_the_same_as_its_xml(imported, hdf5_model):
    assert import_network(hdf5_model) == imported(COMPONENTS, SAME_IN_XML, size=3)


def test_faults_in_an_hdf5_network_name_their_place(hdf5_model):
    with h5py.File(hdf5_model, "r+") as file:
        file["neuroml/network/projection_b/b"][1, 0] = 1.5
    with pytest.raises(hhstream.InputError, match=r"projection_b, row 1: .*preCellId='1\.5' is not a cell of p"):
        import_network(hdf5_model)
    with h5py.File(hdf5_model, "r+") as file:
        file["neuroml/network/projection_b/b"].attrs["column_2"] = "strength"
    with pytest.raises(hhstream.InputError, match="unknown column 'strength'"):
        import_network(hdf5_model)
    hdf5_model.write_bytes(hdf5_model.read_bytes()[:900])
    with pytest.raises(hhstream.InputError, match="cannot read this HDF5 file"):
        import_network(hdf5_model)
