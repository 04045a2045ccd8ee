# Song, Miller and Abbott (2000), Nat. Neurosci. 3:919. With a leak of 1 mS/cm2, weights are in units of the leak.
parameters: {rate: 20 Hz, g_max: 0.015, a_plus: 0.005, a_minus: 1.05 * a_plus}
cells:
  integrator:
    capacitance: 20 uF/cm2
    channels:
      leak: {conductance: 1 mS/cm2, reversal: -70 mV}
populations:
  inputs: {size: 1000, poisson: rate}
  neuron: {size: 1, cell: integrator, spike: {threshold: -54 mV, reset: {v: -60 mV}}}
synapses:
  inhibition: {kind: exponential, tau: 5 ms, reversal: -70 mV}
  excitation:
    kind: exponential
    tau: 5 ms
    reversal: 0 mV
    learning:
      traces: {before: 20 ms, after: 20 ms}
      on_pre: {before: "before + a_plus", weight: "max(weight - after * g_max, 0)"}
      on_post: {after: "after + a_minus", weight: "min(weight + before * g_max, g_max)"}
projections:
  - {source: inputs, target: neuron, synapse: excitation, connect: all_to_all, weight: g_max}
inputs:
  - {target: neuron, poisson: {rate: 200 * 10 Hz, synapse: inhibition, weight: 0.05}}
