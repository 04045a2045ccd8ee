# Pyramidal-interneuron gamma: each volley of the noisy excitatory cells recruits the interneurons,
# whose inhibition sets the period. The mechanism is that of Börgers and Kopell (2003), Neural
# Comput. 15:509; the parameters are our own.
populations:
  exc:
    size: 800
    cell: traub_miles
    initial:
      v: {uniform: {low: -75 mV, high: -60 mV}}
    spike: {refractory: 1 ms}
  inh:
    size: 200
    cell: wang_buzsaki
synapses:
  ampa: {kind: exponential, tau: 2 ms, reversal: 0 mV}
  gaba: {kind: biexponential, rise: 0.5 ms, decay: 7 ms, reversal: -80 mV}
projections:
  - {source: exc, target: inh, synapse: ampa, connect: {in_degree: 100}, weight: 0.004 mS/cm2, delay: 1 ms}
  - source: inh
    target: [exc, inh]
    synapse: gaba
    connect: {in_degree: 50}
    weight: 0.006 mS/cm2
    delay: {uniform: {low: 0.5 ms, high: 1.5 ms}}
inputs:
  - {target: exc, noise: {mean: 1.2 uA/cm2, sd: 0.6 uA/cm2, tau: 3 ms}}
  - {target: inh, poisson: {rate: 200 Hz, synapse: ampa, weight: 0.004 mS/cm2}}
