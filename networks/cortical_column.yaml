# A column of pyramidal cells, whose apical dendrites all point along y, with basket cells among them. Synapses draw
# current in where they lie, and it leaves elsewhere. So input to the basal and to the apical dendrites gives field
# potentials of opposite signs. The shapes come from cortical_column.py, and all the numbers are our own.
cells:
  pyramid:
    extends: traub_miles
    resistivity: 150 ohm cm
    morphology: {max_length: 60 um}
    regions:
      basal: {na.conductance: 0, k.conductance: 0}
      apical: {na.conductance: 0, k.conductance: 0}
populations:
  pyramids:
    size: 80
    cell: pyramid
    morphologies: [pyramid_1.swc, pyramid_2.swc, pyramid_3.swc, pyramid_4.swc]
    positions: {volume: [200 um, 100 um, 200 um], random: true}
    rotations: {y: {uniform: {low: 0, high: 360}}}
    parameters:
      leak.reversal: {normal: {mean: -68 mV, sd: 1 mV}}
  baskets: {size: 20, cell: wang_buzsaki, area: 3000 um2}
  thalamus: {size: 100, poisson: {expression: "120 * exp(-((t - 20)/4)**2)"}}
  feedback: {size: 100, poisson: {expression: "120 * exp(-((t - 70)/4)**2)"}}
synapses:
  ampa: {kind: exponential, tau: 2 ms, reversal: 0 mV}
  gaba: {kind: exponential, tau: 6 ms, reversal: -75 mV}
projections:
  - source: thalamus
    target: pyramids
    at: basal
    synapse: ampa
    connect: {in_degree: 30}
    weight: 0.3 nS
    delay: 1 ms
    parameters: {tau: {uniform: {low: 1.5 ms, high: 3 ms}}}
  - source: feedback
    target: pyramids
    at: ["apic[1]", "apic[2]", "apic[3]", "apic[4]", "apic[5]", "apic[6]"]    # the tuft
    synapse: ampa
    connect: {in_degree: 30}
    weight: 0.5 nS
    delay: 1 ms
    parameters: {tau: {uniform: {low: 1.5 ms, high: 3 ms}}}
  - {source: pyramids, target: pyramids, at: basal, synapse: ampa, connect: {in_degree: 8}, weight: 0.2 nS, delay: 1 ms}
  - {source: pyramids, target: baskets, synapse: ampa, connect: {in_degree: 20}, weight: 0.3 nS, delay: 1 ms}
  - {source: baskets, target: pyramids, at: soma, synapse: gaba, connect: {in_degree: 8}, weight: 1 nS, delay: 1 ms}
