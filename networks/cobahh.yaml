# Benchmark 3 (COBAHH) of Brette et al. (2007), "Simulation of networks of spiking neurons: a review
# of tools and strategies", J. Comput. Neurosci. 23:349, with the parameters of Brian's version.
populations:
  exc:
    size: 3200
    cell: traub_miles
    area: 20000 um2
    parameters: {leak.reversal: -60 mV}
    initial:
      v: {normal: {mean: -65 mV, sd: 5 mV}}
      ampa.g: {normal: {mean: 40 nS, sd: 15 nS}}
      gaba.g: {normal: {mean: 200 nS, sd: 120 nS}}
    spike: {threshold: -20 mV, refractory: 3 ms}
  inh:
    size: 800
    cell: traub_miles
    area: 20000 um2
    parameters: {leak.reversal: -60 mV}
    initial:
      v: {normal: {mean: -65 mV, sd: 5 mV}}
      ampa.g: {normal: {mean: 40 nS, sd: 15 nS}}
      gaba.g: {normal: {mean: 200 nS, sd: 120 nS}}
    spike: {threshold: -20 mV, refractory: 3 ms}
synapses:
  ampa: {kind: exponential, tau: 5 ms, reversal: 0 mV}
  gaba: {kind: exponential, tau: 10 ms, reversal: -80 mV}
projections:
  - {source: exc, target: exc, synapse: ampa, connect: {probability: 0.02}, weight: 6 nS, delay: 0.1 ms}
  - {source: exc, target: inh, synapse: ampa, connect: {probability: 0.02}, weight: 6 nS, delay: 0.1 ms}
  - {source: inh, target: exc, synapse: gaba, connect: {probability: 0.02}, weight: 67 nS, delay: 0.1 ms}
  - {source: inh, target: inh, synapse: gaba, connect: {probability: 0.02}, weight: 67 nS, delay: 0.1 ms}
