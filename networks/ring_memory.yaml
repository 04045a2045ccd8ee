# Spatial working memory: Compte, Brunel, Goldman-Rakic and Wang (2000), Cereb. Cortex 10:910, with a quarter of its
# cells and four times its weights. So few cells are noisier, and need a higher peak than its 1.62 to hold a bump.
# Positions on the ring stand for angles in degrees.
parameters:
  scale: 4
  cue: 120
  peak: 1.8
  width: 14.4
  share: width * sqrt(2*pi) / 360
  floor: (1 - peak*share) / (1 - share)  # which keeps the mean weight
cells:
  pyramid:
    capacitance: 0.5 nF
    channels:
      leak: {conductance: 25 nS, reversal: -70 mV}
  interneuron:
    capacitance: 0.2 nF
    channels:
      leak: {conductance: 20 nS, reversal: -70 mV}
populations:
  exc:
    size: 2048 / scale
    cell: pyramid
    positions: {ring: 360}
    initial: {v: {uniform: {low: -60 mV, high: -50 mV}}}
    spike: {threshold: -50 mV, refractory: 2 ms, reset: {v: -60 mV}}
  inh:
    size: 512 / scale
    cell: interneuron
    initial: {v: {uniform: {low: -60 mV, high: -50 mV}}}
    spike: {threshold: -50 mV, refractory: 1 ms, reset: {v: -60 mV}}
synapses:
  ampa: {kind: exponential, tau: 2 ms, reversal: 0 mV}
  gaba: {kind: exponential, tau: 10 ms, reversal: -70 mV}
  nmda:
    kind: kinetic
    states:
      x: {derivative: "-x/2"}
      s: {derivative: "0.5*x*(1 - s) - s/100"}
    on_spike: {x: "x + 1"}
    open: s
    reversal: 0 mV
    block: "1 / (1 + exp(-0.062*v)/3.57)"
projections:
  - source: exc
    target: exc
    synapse: nmda
    connect: all_to_all
    autapses: true
    weight: "scale * 0.381 nS * (floor + (peak - floor) * exp(-distance**2 / (2 * width**2)))"
  - {source: exc, target: inh, synapse: nmda, connect: all_to_all, weight: scale * 0.292 nS}
  - {source: inh, target: exc, synapse: gaba, connect: all_to_all, weight: scale * 1.336 nS}
  - {source: inh, target: inh, synapse: gaba, connect: all_to_all, autapses: true, weight: scale * 1.024 nS}
inputs:
  - {target: exc, poisson: {rate: 1800 Hz, synapse: ampa, weight: 3.1 nS}}
  - {target: inh, poisson: {rate: 1800 Hz, synapse: ampa, weight: 2.38 nS}}
  - {target: exc, current: "200 pA * (abs(x - cue) <= 18)", start: 250 ms, stop: 500 ms}
