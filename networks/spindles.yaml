# Two relay and two reticular cells of the thalamus: Destexhe, Bal, McCormick and Sejnowski (1996), J. Neurophysiol.
# 76:2049. Its square pulse of transmitter (0.5 mM for 0.3 ms) is here a decay with the same height and area.
# Set `gaba_a` to 0 for the slow rhythm under bicuculline.
parameters: {gaba_a: 1}
cells:
  thalamic:
    extends: traub_miles
    define:
      e_ca: "13.32 * log(2 / ca)"
    channels:
      t: {conductance: 0, reversal: e_ca}
    states:
      ca: {derivative: "max(-5.18e-5 * t.current, 0) + (2.4e-4 - ca)/5", initial: 2.4e-4}  # mM
  relay:
    extends: thalamic
    parameters: {vt: -25 mV}
    define:
      h_open: "1 / (1 + exp((v + 75)/5.5))"
      h_tau: "20 + 1000 / (exp((v + 71.5)/14.2) + exp(-(v + 89)/11.6))"
    channels:
      na: {conductance: 90 mS/cm2}
      k: {conductance: 10 mS/cm2, reversal: -100 mV}
      leak: {conductance: 0.01 mS/cm2, reversal: -70 mV}
      k_leak: {conductance: 4 nS, reversal: -100 mV}
      t:
        conductance: 2 mS/cm2
        gates:
          m: {power: 2, steady: "1 / (1 + exp(-(v + 59)/6.2))", instant: true}
          h:
            steady: "1 / (1 + exp((v + 83)/4))"
            tau: "(30.8 + (211.4 + exp((v + 115.2)/5)) / (1 + exp((v + 86)/3.2))) / 3.737"
      # A protein that has bound calcium locks this channel open, at twice the conductance. That ends a spindle.
      h:
        conductance: 0.02 mS/cm2
        reversal: -40 mV
        gates:
          s:
            open: [open, locked]
            transitions:
              - {from: closed, to: open, forward: "h_open / h_tau", backward: "(1 - h_open) / h_tau"}
              - {from: open, to: locked, forward: "0.1 * protein", backward: 0.001}
      h_locked: {conductance: "h.conductance * h.s.locked", reversal: h.reversal}
    states:
      protein: {derivative: "2.5e7 * ca**4 * (1 - protein) - 4e-4 * protein", initial: 0}
  reticular:
    extends: thalamic
    parameters: {vt: -55 mV}
    channels:
      na: {conductance: 200 mS/cm2}
      k: {conductance: 20 mS/cm2, reversal: -100 mV}
      leak: {conductance: 0.05 mS/cm2, reversal: -90 mV}
      t:
        conductance: 3 mS/cm2
        gates:
          m: {power: 2, steady: "1 / (1 + exp(-(v + 52)/7.4))", tau: "1 + 1/3 / (exp((v + 27)/10) + exp(-(v + 102)/15))"}
          h: {steady: "1 / (1 + exp((v + 80)/5))", tau: "85/3 + 1/3 / (exp((v + 48)/4) + exp(-(v + 407)/50))"}
populations:
  relay:
    size: 2
    cell: relay
    area: 29000 um2
    parameters: {k_leak.conductance: [5 nS, 3 nS], h.conductance: [0.02, 0.015]}
    initial: {v: -70 mV}
    spike: {threshold: 0 mV}
  reticular: {size: 2, cell: reticular, area: 14300 um2, initial: {v: -70 mV}, spike: {threshold: 0 mV}}
synapses:
  ampa: &receptor
    kind: kinetic
    parameters: {binding: 0.94, unbinding: 0.18}
    states:
      transmitter: {derivative: "-transmitter / 0.3"}
      bound: {derivative: "binding * transmitter * (1 - bound) - unbinding * bound"}
    on_spike: {transmitter: 0.5}
    open: bound
    reversal: 0 mV
  gaba_a: {<<: *receptor, parameters: {binding: 20, unbinding: 0.162}, reversal: -85 mV}
  gaba_b:
    kind: kinetic
    states:
      transmitter: {derivative: "-transmitter / 0.3"}
      bound: {derivative: "0.09 * transmitter * (1 - bound) - 0.0012 * bound"}
      protein: {derivative: "0.18 * bound - 0.034 * protein"}
    on_spike: {transmitter: 0.5}
    open: "protein**4 / (protein**4 + 100)"
    reversal: -95 mV
projections:
  - {source: relay, target: reticular, synapse: ampa, connect: all_to_all, weight: 100 nS}
  - {source: reticular, target: reticular, synapse: gaba_a, connect: all_to_all, autapses: true, weight: gaba_a * 100 nS}
  - {source: reticular, target: relay, synapse: gaba_a, connect: all_to_all, weight: gaba_a * 10 nS}
  - {source: reticular, target: relay, synapse: gaba_b, connect: all_to_all, weight: 20 nS}
