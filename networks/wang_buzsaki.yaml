# Gamma from mutual inhibition. Source: Wang and Buzsáki (1996), "Gamma oscillation by synaptic
# inhibition in a hippocampal interneuronal network model", J. Neurosci. 16:6402.
populations:
  basket:
    size: 100
    cell: wang_buzsaki
    initial:
      v: {uniform: {low: -70 mV, high: -50 mV}}
synapses:
  gaba: {kind: graded, opening: "12 / (1 + exp(-v/2))", closing: 0.1, reversal: -75 mV}
projections:
  # 100 synapses on each cell, 0.1 mS/cm2 in total.
  - {source: basket, target: basket, synapse: gaba, connect: all_to_all, autapses: true, weight: 0.001 mS/cm2}
inputs:
  - {target: basket, current: 1 uA/cm2}
